"""Few cases of a test, in which any two values of its parameters still occur together."""

from itertools import combinations


def cover(cases):
    """Return the places of such cases. Each case maps its parameters to their values."""
    pairs = [set(combinations(sorted(case.items()), min(len(case), 2))) for case in cases]
    missing, chosen = set().union(*pairs), []
    while missing:
        chosen.append(max(range(len(cases)), key=lambda i: len(pairs[i] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen


def redundant(items):
    """Return the tests marked `pairwise` that are not on NumPy, and cover no new pair."""
    groups = {}
    for item in items:
        if item.get_closest_marker("pairwise") and item.callspec.params["xp"] != "numpy":
            groups.setdefault(item.function, []).append(item)
    found = set()
    for group in groups.values():
        cases = [{k: repr(x) for k, x in item.callspec.params.items()} for item in group]
        found |= set(group) - {group[i] for i in cover(cases)}
    return found
