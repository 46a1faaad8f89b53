import codecs

import pytest

from kvstore import config
from kvstore.errors import ConfigError
from tests.harness.processes import ROOT, kvctl

NODE = '[[node]]\nid = 1\naddress = "127.0.0.1:7401"\n'


def load(tmp_path, data):
    path = tmp_path / "cluster.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return config.load(path)


def test_only_the_nodes_are_required_and_data_lies_beside_the_file(tmp_path):
    loaded = load(tmp_path, NODE)
    assert loaded.directory_of(1) == tmp_path / "data" / "node-1"
    assert (loaded.max_clock_offset, loaded.history, loaded.splits) == (0.25, 3600, ())


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_a_file_saved_on_windows_just_works(tmp_path, mark, encoding):
    text = (ROOT / "cluster.toml").read_text().replace('"p"', '"é"')
    assert load(tmp_path, mark + text.replace("\n", "\r\n").encode(encoding)) == load(
        tmp_path, text
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[cluster]\nreplica = 3\n" + NODE,
            "unknown key 'replica' in [cluster]; did you mean 'replicas'?",
        ),
        (NODE + "colour = 1\n", "unknown key 'colour' in [[node]] number 1; it takes id, address"),
        (NODE + NODE.replace("7401", "7402"), "two nodes have the id 1; give each its own"),
        (NODE + NODE.replace("id = 1", "id = 2"), "two nodes have the address 127.0.0.1:7401"),
        ('[cluster]\nhistory = "soon"\n' + NODE, "history in [cluster]: 'soon' is not a duration"),
        ("[cluster]\nhistory = 60\n" + NODE, "'60' is not a duration; write it like"),
        ('[cluster]\nsplits = ["a", "a"]\n' + NODE, "listed twice"),
        (NODE.replace(":7401", ""), "is not an address; write host:port"),
        (NODE.replace("id = 1", "id = true"), "must be a whole number"),
        (NODE.replace("[[node]]", "[node]"), "written [[node]]"),
        ("[[node]]\nid = 1\n", "has no address"),
        pytest.param("a = " + "[" * 9999, "nested too deeply", id="deep list"),
        pytest.param("[cluster]\nname" + ".a" * 2000 + " = 1", "nested too deeply", id="deep key"),
        ("", "there is no node"),
        ("[cluster\n", "is not valid TOML"),
        (b"#\n# caf\xe9\n" + NODE.encode(), "line 2 is not UTF-8"),
    ],
)
def test_a_mistake_is_named_in_one_line(tmp_path, text, message):
    with pytest.raises(ConfigError) as error:
        load(tmp_path, text)
    assert message in str(error.value) and "\n" not in str(error.value)


def test_kvctl_reports_it_as_bad_input(tmp_path):
    done = kvctl("cluster", "start", "--config", tmp_path / "missing.toml")
    assert (done.returncode, done.err.count("\n")) == (2, 1)
    assert "No such file" in done.err
