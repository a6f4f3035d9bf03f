"""Counts and long names, as they stand in a message or a label."""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def abridged(shown: list[str], count: int) -> str:
    """Some of `count` names, and how many more there are."""
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def shorten(text: str, most: int) -> str:
    """One line, cut in the middle, since names tend to differ at their ends."""
    line = " ".join(text.split())
    if len(line) <= most:
        return line
    head, tail = line[: most // 2], line[1 - (most + 1) // 2 :]
    if " " in head and " " in tail:
        return f"{head.rpartition(' ')[0]} … {tail.partition(' ')[2]}"
    return f"{head}…{tail}"
