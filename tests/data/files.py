"""Writers of small Stata and SAS files, from the formats' published descriptions."""

import io
import math
import struct


def stata_file(frame, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, **{"version": 118} | options)
    return io.BytesIO(file.getvalue())


def transport_file(*tables):
    """A version 5 file, by SAS's note TS-140. A table is fields of (name, text width or None, format), and rows."""

    def cards(content):
        content = content.encode() if isinstance(content, str) else content
        return content + b" " * (-len(content) % 80)

    def header(kind, digits="0" * 30):
        return cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}")

    def cell(x, width):
        if width:
            return (x if isinstance(x, bytes) else x.encode()).ljust(width)
        power = math.frexp(x)[1] + 3 >> 2
        return bytes([64 + power]) + int(x / 16**power * 2**56).to_bytes(7, "big") if x else bytes(8)

    day = "01JAN20:00:00:00"
    content = header("LIBRARY") + cards(f"SAS     SAS     SASLIB  9.4     Linux   {'':24}{day}") + cards(day)
    for place, (fields, rows) in enumerate(tables):
        content += header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR")
        content += cards(f"SAS     SET{place:<5}SASDATA 9.4     Linux   {'':24}{day}") + cards(day)
        names, offset = b"", 0
        for k, (name, width, shown) in enumerate(fields):
            entry = struct.pack(">4h", 2 if width else 1, 0, width or 8, k + 1) + f"{name:48}{shown:8}".encode()
            names += entry + bytes(8) + b" " * 8 + struct.pack(">hhl", 0, 0, offset) + bytes(52)
            offset += width or 8
        cells = [cell(x, field[1]) for row in rows for x, field in zip(row, fields, strict=True)]
        content += header("NAMESTR", f"{len(fields):010d}" + "0" * 20) + cards(names)
        content += header("OBS") + cards(b"".join(cells))
    return io.BytesIO(content)


def data_set_file(formats, rows, deleted=()):
    """A 32-bit sas7bdat file of numeric columns: a page that describes them, and a page of rows.

    SAS leaves a deleted row in place. It flags the page, and sets the row's bit in a map that follows the rows.
    """
    size, count = 4096, len(formats)

    def block(length, *parts):
        content = bytearray(length)
        for offset, part in parts:
            content[offset : offset + len(part)] = part
        return content

    def text(word):
        place = struct.pack("<3H", 0, len(texts), len(word))
        texts.extend(word.encode().ljust(-(-len(word) // 4) * 4))
        return place

    texts = bytearray(b"\0" * 12 + b" " * 16)
    names = b"".join(text(name) + bytes(2) for name in formats)
    shown = [block(52, (0, b"\xfe\xfb\xff\xff"), (34, text(x))) for x in formats.values()]
    places = b"".join(struct.pack("<IIHBB", 8 * k, 8, 4, 1, 0) for k in range(count))
    texts[:2] = struct.pack("<H", len(texts) - 8)
    parts = [
        block(
            480, (0, b"\xf7" * 4), (20, struct.pack("<3I", 8 * count, len(rows), len(deleted))), (36, bytes([count]))
        ),
        b"\xf6" * 4 + struct.pack("<II", count, 0),
        b"\xfd\xff\xff\xff" + texts,
        b"\xff" * 4 + struct.pack("<H6x", len(names) + 8) + names + bytes(8),
        b"\xfc\xff\xff\xff" + struct.pack("<H6x", len(places) + 8) + places + bytes(8),
        *shown,
    ]
    starts = [size - sum(map(len, parts[: k + 1])) for k in range(len(parts))]
    pointers = b"".join(struct.pack("<II4x", start, len(part)) for start, part in zip(starts, parts, strict=True))
    about = block(
        size, (16, struct.pack("<3H", 0, len(parts), len(parts))), (24, pointers), *zip(starts, parts, strict=True)
    )
    cells = b"".join(struct.pack(f"<{count}d", *row) for row in rows)
    marks = bytes(sum(128 >> k for k in range(8) if start + k in deleted) for start in range(0, len(rows), 8))
    page = block(size, (16, struct.pack("<2H", 0x180 if deleted else 0x100, len(rows))), (24, cells + marks))
    magic = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header = block(
        1024,
        (0, magic + b"\x22\x22\0\x22\x22\1\2" + b"1"),
        (70, b"\x14"),
        (84, b"SAS FILE" + b"TABLE".ljust(64) + b"DATA    "),
        (196, struct.pack("<3I", 1024, size, 2)),
        (216, b"9.0401M0Linux"),
    )
    return io.BytesIO(header + about + page)
