"""Git config as keys and values, and as the text of a file."""

import itertools

Entries = list[tuple[str, str]]  # in order, with repeats


def render(entries: Entries, comment: str) -> str:
    lines = [f"# {comment}"]
    for section, group in itertools.groupby(entries, lambda entry: entry[0].rpartition(".")[0]):
        name, has_subsection, subsection = section.partition(".")
        lines.append(f"[{name} {_quoted(subsection)}]" if has_subsection else f"[{name}]")
        lines += (f"\t{key.rpartition('.')[2]} = {_quoted(value)}" for key, value in group)
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
