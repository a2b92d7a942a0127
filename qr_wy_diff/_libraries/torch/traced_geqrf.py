"""``torch.geqrf`` as an operator that ``torch.compile`` can trace.

PyTorch's own cannot tell the shapes of its results without running.
"""

import torch


@torch.library.custom_op("qr_wy_diff::geqrf", mutates_args=())  # type: ignore[untyped-decorator]
def geqrf(a: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    h, tau = torch.geqrf(a)
    return h.contiguous(), tau


@geqrf.register_fake  # type: ignore[untyped-decorator]
def _(a: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    return a.new_empty(a.shape), a.new_empty((*a.shape[:-2], torch.sym_min(*a.shape[-2:])))
