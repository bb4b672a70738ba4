"""How deeply a JSON text nests, found before any parser sees it."""

from navwatch.compiled import entry

_QUOTE, _SQUARE, _BACKSLASH, _OPEN, _CLOSE = b'"[\\{}'
_SQUARE_TO_CURLY = 0x20  # the one bit by which [ and ] differ from { and }


@entry
def nesting(text: bytes) -> int:
    depth, deepest, quoted, escaped = 0, 0, False, False
    for byte in text:
        if not quoted and _QUOTE < byte < _SQUARE:  # Nearly every byte: numbers and commas.
            continue
        if quoted:
            quoted = escaped or byte != _QUOTE
            escaped = not escaped and byte == _BACKSLASH
        elif byte == _QUOTE:
            quoted = True
        elif byte | _SQUARE_TO_CURLY == _OPEN:
            depth += 1
            deepest = max(deepest, depth)
        elif byte | _SQUARE_TO_CURLY == _CLOSE:
            depth -= 1
    return deepest
