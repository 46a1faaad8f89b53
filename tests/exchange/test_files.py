"""The formats of import and export, without a cluster."""

import base64
import csv
import io
import json
import re
from unittest.mock import patch

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kvstore import textfile
from kvstore.exchange import delimited, documents, external_sort, reader
from kvstore.exchange.delimited import Layout

CLEAN = 'key,value\nann,"1,5"\nzoë,€ 2\n'
EXPECTED = [(b"ann", b"1,5"), ("zoë".encode(), "€ 2".encode())]
AWKWARD = st.lists(
    st.sampled_from([*"=+-@,;|\t\r\n \"'\\x0é{", "key", "value", "\ufeff", "\x1a"]).map(str.encode)
    | st.binary(max_size=2),
    max_size=5,
).map(b"".join)
ENTRIES = st.lists(
    st.tuples(AWKWARD.filter(bool), AWKWARD, st.sampled_from([0, 1900000000123456789]))
)


def rows(content, encoding=None, warn=print, format=None, **layout):
    data = content if isinstance(content, bytes) else content.encode()
    return list(reader.read(io.BytesIO(data), format, encoding, Layout(**layout), warn))


def read(content, **options):
    return [(row.key[1:], row.value) for row in rows(content, **options)]


def export(entries, delimiter):
    file, entries = io.StringIO(), [(k, v, 1, at) for k, v, at in entries]
    delimited.write(entries, file, delimiter) if delimiter else documents.write(entries, file)
    return file.getvalue()


@pytest.mark.parametrize("delimiter", [",", "\t", None])
@given(entries=ENTRIES)
@example(entries=[(b"key", b"value", 0), (b" ", b"", 0), (b"\xff" * 1024, b"\0" * 99999, 0)])
def test_export_and_import_give_back_the_same_bytes(delimiter, entries):
    for text in (clean := export(entries, delimiter)), clean.replace("\n", "\r\n"):
        assert [(row.key[1:], *row[1:]) for row in rows(text)] == entries


@given(entries=ENTRIES)
@example(entries=[(b"=1+1", b"a;@SUM(A1)", 0), (b"\t-2+3", b' "+cmd', 0)])
def test_no_exported_cell_is_a_formula_however_a_spreadsheet_splits_the_line(entries):
    for written_with in ",\t":
        for read_with in ",;\t":
            for row in csv.reader(io.StringIO(export(entries, written_with)), delimiter=read_with):
                for cell in row:
                    is_number = re.fullmatch(r"[-+][0-9.]+([,\t].*)?", cell)
                    assert is_number or not cell.lstrip().startswith(tuple("=+-@"))


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r").rstrip() + "\x1a",
        "key   ; value\nann   ; 1,5\nzoë   ; € 2 \n",
        'Stock, as of today\n\n"VALUE";Note;Key;\n\n1,5;;ann;\n;;;\n€ 2;x;zoë;\n',
        "sep=|\nkey|value\nann|1,5\nzoë|€ 2\n",
        "key\tvalue\nann\t1,5\nzoë\t€ 2\n",
        'key, value\nann, "1,5"\nzoë, € 2\n',
        '\ufeff{"key": "ann", "value": "1,5"}\r\n\r\n{"Key": "zo\\u00eb", "Value": "€ 2"}',
        '{"count": 2, "kvs": [{"key": "YW5u", "value": "MSw1"},'
        '{"key": "em/Dqw==", "value": "4oKsIDI="}], "header": {}}',
        '[\n {"key": "ann", "value": {"base64": "MSw1"}},\n {"key": "zoë", "value": "€ 2"}\n]',
    ],
)
@pytest.mark.parametrize("chunk", [5, 4096])
def test_a_file_as_people_save_it_reads_like_a_clean_one(content, chunk, monkeypatch):
    monkeypatch.setattr(textfile, "_CHUNK_BYTES", chunk)
    assert read(content) == EXPECTED


@pytest.mark.parametrize("header", ['key,value,"a, b"', "key, value, c", "key , value , c"])
def test_spaces_in_quotes_are_kept(header):
    assert read(header + '\n" a ","  x ",n\n') == [(b" a ", b"  x ")]


def test_what_a_file_cannot_show_is_given_by_options():
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == EXPECTED
    assert read('SKU,Count\r\n007,"a\r\nb"\r\n', key="sku", value="count", newlines="lf") == [
        (b"007", b"a\nb")
    ]
    assert read('{"key": 1.50, "value": 1e3}') == [(b"1.50", b"1e3")]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.encode("cp1252"), "line 3 is not UTF-8.*--encoding"),
        (CLEAN.encode("utf-16")[:-1], "line 3 is not UTF-16"),
        ("ann,1\n", "header with the columns 'key' and 'value'"),
        ("key,value,Key\n", "line 1 has two columns named 'key'"),
        (CLEAN + "bob,1,5\n", "line 4 has 3 cells"),
        (CLEAN + "2 rows\n", "line 4 has 1 cells"),
        (CLEAN + CLEAN, "line 4 repeats the header"),
        (CLEAN + "\ufeffvalue,key\n", "line 4 repeats the header"),
        ("bob,1\n" + CLEAN, "line 1 could be data"),
        (CLEAN + 'bob,"1\nyan,2\n', "line 4: a quote"),
        (CLEAN + ",1\n", "line 4: a key must be"),
        ('key,value\r\na,"1\r\n2"\r\n', "line 2.*--newlines"),
        ("key,value,escaped\na,\\q,yes\n", "line 2.*not an escape"),
        ("key,value,expires_at\na,1,01/02/2030\n", "line 2: expires_at"),
        ('{"key": "a", "value": "1"}\n{"key": "b", "val', "line 2 is not valid JSON"),
        ('\n{"key": "a", "value": null}', "line 2: the value must be a string"),
        ('{"key": "a", "value": "1", "key": "b"}', "line 1.*two fields"),
        ('{"key": "a", "value": {"base64": "!"}}', "line 1.*base64"),
        ('{"header": {}, "kvs": [{"key": "YQ=="}], "more": true, "count": 2}', "1 of the 2 keys"),
        ('{"header": {}, "kvs": [{"key": "YQ=="}', "line 1 is not valid JSON"),
        ('[{"key": "a", "flags": 0, "value": "a b"}]', "line 1.*base64.*--format jsonl"),
        ('{"key": "a", "flags": 0, "value": "host"}', "line 1.*--format consul"),
        pytest.param('{"key": "a", "value": ' + "[" * 9999, "line 1 is nested too", id="deep"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_file_is_refused_with_the_line_and_the_cause(content, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(content)


@pytest.mark.parametrize("options", [{}, {"indent": 1, "sort_keys": True}])
def test_etcds_json_is_read_in_pieces(options, monkeypatch):
    monkeypatch.setattr(textfile, "_CHUNK_BYTES", 7)
    pairs, warnings = [(b"\xff%d" % n, b"v" * n) for n in range(20)], []
    kvs = [
        {"key": base64.b64encode(k).decode(), "value": base64.b64encode(v).decode()}
        for k, v in pairs
    ]
    kvs[3]["lease"] = 7
    text = json.dumps({"header": {"revision": 9}, "kvs": kvs, "count": 20}, **options)
    assert read(text, warn=warnings.append) == pairs
    assert warnings == ["1 of the keys had a lease in etcd; here they will not expire"]


def test_consuls_values_are_decoded():
    exported = [
        {"key": "a", "flags": 0, "value": "aG9zdA=="},
        {"key": "b/", "flags": 0, "value": ""},
    ]
    served = [
        {"LockIndex": 0, "Key": "a", "Flags": 0, "Value": "aG9zdA==", "ModifyIndex": 9},
        {"LockIndex": 0, "Key": "b/", "Flags": 0, "Value": None, "ModifyIndex": 7},
    ]
    expected = [(b"a", b"host"), (b"b/", b"")]
    for entries in exported, served, [{**entry, "flags": None} for entry in exported]:
        assert read(json.dumps(entries, indent="\t"), warn=pytest.fail) == expected
    assert read("\n".join(map(json.dumps, exported)), format="consul") == expected
    assert read(json.dumps(exported), format="jsonl")[0] == (b"a", b"aG9zdA==")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ('{"key": "a", "value": "1", "ttl": 60}\n' * 2, "the field 'ttl'; .* only by 'expires_at'"),
        (
            "key,value,Expires At,note\na,1,,\nb,2,soon,\n",
            "the column 'Expires At'; .*'expires_at'",
        ),
        (",key,value,owner\n0,a,1,ann\n", "the columns '#1', 'owner'$"),
        (
            '[{"key": "a", "flags": 7, "value": "", "namespace": "x"}]',
            "fields 'flags', 'namespace'",
        ),
        ('{"key": "a", "value": "1", "\\u001b[2J": 1}', r"the field '\\x1b\[2j'$"),
        ("".join(f'{{"key": 1, "value": 1, "{n}": 1}}' for n in range(99)), "'9' and more$"),
        ('{"header": {}, "kvs": [{"key": "YQ==", "version": 1}], "count": 1}', "--keys-only"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_not_imported_is_warned_of_once(content, warning):
    warnings = []
    assert read(content, warn=warnings.append)
    assert len(warnings) == 1 and re.search(warning, warnings[0])


@given(rows=st.lists(st.tuples(st.binary(max_size=1), st.binary(max_size=3)), max_size=200))
def test_sorting_on_disk_keeps_the_last_row_of_each_key(rows):
    small = {"_RUN_BYTES": 900, "_BLOCK_BYTES": 300, "_MOST_BYTES_MERGED": 900}
    with patch.multiple(external_sort, **small), external_sort.last_by_key(rows) as found:
        assert list(found) == sorted(dict(rows).items())
