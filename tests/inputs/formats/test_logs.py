"""W3C logs and logfmt."""

import gzip

import msgpack

from tests.inputs.support import assert_columns, read, skips

IIS = """#Software: Microsoft Internet Information Services 10.0
#Fields: date time c-ip cs-uri-stem cs(User-Agent) sc-status time-taken
2024-03-13 10:00:00 192.0.2.1 /a Mozilla/5.0+(X11) 200 15
2024-03-13 10:00:01 192.0.2.2 /b - 404
#Date: 2024-03-13 11:00:00
#Fields: date time cs-uri-stem time-taken c-ip
2024-03-13 11:00:00 /c 20 192.0.2.3
""".replace("\n", "\r\n")


def test_w3c_fields_may_change_and_a_cursor_remembers_them(save):
    path = save(IIS, "u_ex240313.log")
    expected = {
        "c-ip": ["192.0.2.1", "192.0.2.3"],
        "path": ["/a", "/c"],
        "agent": ["Mozilla/5.0+(X11)", None],
        "time-taken:number": [15, 20],
        "time:time": [1_710_324_000, 1_710_327_600],
    }
    assert_columns(path, expected, timezone="Asia/Tokyo")
    chunks = read(path, "c-ip")
    assert skips(chunks) == [(None, "row that does not match its #Fields line", 1, 4)]
    save(IIS + "2024-03-13 11:00:01 /d 25 192.0.2.4\r\n", path.name)
    assert_columns(path, {"c-ip": ["192.0.2.4"]}, cursor=msgpack.unpackb(msgpack.packb(chunks[-1].cursor)))


def test_cloudfront(save):
    text = "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip time-taken\n"
    text += "2024-03-13\t10:00:00\tLAX1\t392\t192.0.2.1\t0.001\n2024-03-13\t10:00:01\tSEA19\t-\t192.0.2.2\t1.250\n"
    expected = {"x-edge-location": ["LAX1", "SEA19"], "bytes:number": [392, None], "time-taken:number": [0.001, 1.25]}
    assert_columns(save(gzip.compress(text.encode()), "E2.2024-03-13-10.ab12.gz"), expected)


def test_logfmt(save):
    text = r"""ts=2024-01-01T00:00:00Z level=info path=/a?b=c dur=12ms msg="say \"dur=9\" ok"
ts=2024-01-01T00:00:01Z debug path= dur=1.5s msg="cut sho
goroutine 1 [running]:
"""
    expected = {"path": ["/a?b=c", None], "dur:number": [0.012, 1.5], "msg": ['say "dur=9" ok', None]}
    path = save(text, "app.log")
    assert_columns(path, expected)
    assert skips(read(path, "ts:time")) == [(None, "line with no key=value pair", 1, 3)]
