"""Writes a Markdown table."""

from collections.abc import Iterable


def table(head: list[str], lines: Iterable[list[str]], labels: int) -> str:
    """The first `labels` columns are text, and the others figures."""
    rule = ["---"] * labels + ["--:"] * (len(head) - labels)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [head, rule, *lines])
