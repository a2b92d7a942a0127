"""The benchmark of verdicts: how varpro and varpro_batch end on 2,240 random fits."""

from collections import Counter
from itertools import product

import qr_wy_diff as qd

from ..support.random_fits import FAMILIES, best_rss, draw, judge
from .harness import row, table

OUTCOMES = "best", "other minimum", "failure", "false failure", "false success"


def count_outcomes(name, count):
    """Return the counts for each function, on `count` fits in each of four groups."""
    counts = {"varpro": Counter(), "varpro_batch": Counter()}
    for poor, odd_units in product([False, True], repeat=2):
        group = draw(name, count, poor, odd_units)

        def basis(x, group=group):
            counts["varpro" if x.ndim == 1 else "varpro_batch"]["calls"] += x[0].size
            return group.basis(x)

        fits = qd.varpro_batch(basis, group.y, group.x0, **group.options)
        for i in range(count):
            fit = qd.varpro(basis, group.y[i], group.x0[i], **group.options)
            ends = (
                (fit.x, fit.cov_x, fit.success),
                (fits.x[i], fits.cov_x[i], fits.success[i]),
            )
            best = best_rss(group, i)
            for tally, end in zip(counts.values(), ends, strict=True):
                tally[judge(group, i, best, *end)] += 1
            counts["varpro_batch"]["disagree"] += int(fit.success != fits.success[i])
    return counts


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
