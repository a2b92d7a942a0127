"""The benchmark of verdicts: how varpro and varpro_batch end on random fits."""

from collections import Counter

from ..support.random_fits import FAMILIES, OUTCOMES, count_outcomes
from .harness import row, table


def verdicts(count=35):
    """Print each count as that of varpro / that of varpro_batch."""
    title = f"{4 * count * len(FAMILIES):,} random fits, by varpro / varpro_batch"
    table(title, "model", *OUTCOMES, "calls of the basis", "disagree on success")
    total = {"varpro": Counter(), "varpro_batch": Counter()}

    def show(name, counts):
        one, batch = counts.values()
        row(
            name,
            *(f"{one[o]} / {batch[o]}" for o in (*OUTCOMES, "calls")),
            batch["disagree"],
        )

    for name in FAMILIES:
        counts = count_outcomes(name, count)
        show(name, counts)
        total = {function: total[function] + counts[function] for function in total}
    show("all", total)


if __name__ == "__main__":
    verdicts()
