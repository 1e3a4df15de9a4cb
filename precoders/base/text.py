"""The encoding of a user's text file."""

import codecs

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",  # it starts like the mark of UTF-16
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(head: bytes) -> str:
    """By the byte-order mark, or by the zero bytes of UTF-16; else UTF-8."""
    for mark, name in _MARKED.items():
        if head.startswith(mark):
            return name
    zeros = [byte == 0 for byte in head[:4]]
    if zeros in ([False, True] * 2, [True, False] * 2):
        return "utf-16-le" if zeros[1] else "utf-16-be"
    return "utf-8-sig"


def decoded(raw: bytes, errors: str = "strict") -> str:
    """The text, without any byte-order mark."""
    return raw.decode(encoding_of(raw), errors)
