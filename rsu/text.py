"""Users' text, made harmless for where it is shown."""


def printable(text: str) -> str:
    """`text` with control characters, such as a terminal's escapes, spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def spreadsheet_text(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet shows and does not run."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
