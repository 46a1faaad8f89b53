"""What a node serves over plain HTTP."""

from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families


def get(cluster, id, path, **headers):
    connection = HTTPConnection(cluster.config.node(id).http, timeout=10)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def samples_at(cluster, id):
    families = text_string_to_metric_families(get(cluster, id, "/metrics")[1])
    return [sample for family in families for sample in family.samples]
