"""Users' text, made safe to show."""

import unicodedata

_UNPRINTABLE = ("Cc", "Cf", "Cs", "Cn", "Zl", "Zp")  # controls, direction marks, surrogates, non-characters, breaks


def printable(text: object) -> str:
    """With an escape such as \\x1b for each character that could steer a terminal, or that XML cannot hold."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in _UNPRINTABLE else character
        for character in str(text)
    )
