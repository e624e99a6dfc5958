"""The fenced blocks of a Markdown page. A block whose first line is `# NAME` is a file, or a diff of one."""

import re


def blocks(page):
    """Return the language and the text of each block, in order."""
    return re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```$", page.read_text(encoding="utf-8"))


def moved_to(page):
    """Return the link of a page that only says where it has moved, or else None."""
    moved = re.fullmatch(r"This page has moved to \[[^]]+\]\((\S+)\)\.\n", page.read_text(encoding="utf-8"))
    return moved and moved[1]


def save(language, text, folder):
    """Write a block to the file that it names, or edit that file as a reader would, and return its path."""
    named = re.match(r"# (\S+\.\w+)\n", text)
    assert named, f"nothing runs this block, and it names no file:\n{text}"
    path = folder / named[1]
    if language == "diff":
        lines = text.splitlines(keepends=True)[1:]
        old, new = ("".join(line[1:] for line in lines if line[0] != other) for other in "+-")
        assert path.read_text().count(old) == 1, text
        text = path.read_text().replace(old, new)
    path.write_text(text)
    return path
