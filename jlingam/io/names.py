"""Names for programs that do not accept every name."""

from collections.abc import Callable, Sequence


def distinct_names(labels: Sequence[str], clean: Callable[[str], str]) -> list[str]:
    """Return each label's ``clean`` form, followed by as many "_" as make it distinct.

    A label that needs no cleaning keeps its name, so that no other can take its place.
    """
    names = [clean(label) for label in labels]
    taken = set()
    for k in sorted(range(len(names)), key=lambda k: names[k] != labels[k]):
        while names[k] in taken:
            names[k] = clean(f"{names[k]}_")
        taken.add(names[k])
    return names
