"""A table with its mapping, and the ways in which any text file gets saved."""

MAPPING = """
node = "n"
rate = 1
[sensors.gyro1]
estimate = "g{x,y}"
variance = "p{x,y}"
covariance = "pxy"
dynamics = { type = "random_walk", q = 1e-4 }
[sources.aid]
innovation = ["c"]
sigma = ["c_sd"]
"""


def table(stream, factor=1.0):
    rows = [["t", "gx", "gy", "px", "py", "pxy", "c", "c_sd", "remark"]]
    for e in stream:
        aid, (P0, P1, _) = e["innovations"]["aid"], e["P"]
        source = [aid["d"][2] * factor, aid["S"][2][2] ** 0.5 * factor] if e["t"] % 7 else ["", ""]
        rows.append([e["t"], *e["x"][:2], P0[0], P1[1], P0[1], *source, "ok"])
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "title": lambda text: ("Sea trial, day 2\n\n" + text).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
}
