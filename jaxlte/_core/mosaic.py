"""All that jaxlte asks of Mosaic GPU, the back end of Pallas. It is imported only when needed.

A kernel is written for one team, which is a block of threads. Its vectors have a lane for each.

Code that goes into a kernel must do without `log1p` and `stop_gradient`, which fail to compile. Two
things compile and silently lose an integer's sign: a bitcast from unsigned to signed, and a `where`
whose first value is a constant. Three more compile under the `Lane` semantics that we use, but not
under Mosaic's default, and have not been run: `~` on conditions, the bits of a scalar, and a choice
on a scalar condition.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

THREADS = 128


def launch(
    run: Callable[..., None], inputs: PyTree, like: Sequence[Array], shared: Sequence[int]
) -> tuple[Array, ...]:
    """`run(team, inputs, outputs, *buffers)` on references, for each row of the outputs.

    The outputs are shaped `like` those arrays. Each team has float32 buffers of the `shared` sizes.
    """
    from jax.experimental.pallas import mosaic_gpu

    leaves, structure = jax.tree.flatten(inputs)

    def kernel(*refs: Any) -> None:
        given, rest = jax.tree.unflatten(structure, refs[: len(leaves)]), refs[len(leaves) :]
        run(lax.axis_index("teams"), given, rest[: len(like)], *rest[len(like) :])

    return mosaic_gpu.kernel(
        kernel,
        out_type=tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in like),
        scratch_types=[mosaic_gpu.SMEM((size,), np.float32) for size in shared],
        # The other semantics would infer the layouts, which takes over a minute.
        compiler_params=mosaic_gpu.CompilerParams(
            lowering_semantics=mosaic_gpu.LoweringSemantics.Lane
        ),
        grid=(len(like[0]),),
        grid_names=("teams",),
    )(*leaves)


def any_positive(counts: Int[Array, "threads"]) -> Bool[Array, ""]:
    """Among the 32 lanes of a warp, so it may steer only code that touches no shared memory.

    Pallas has no vote, so this goes through its hook for single instructions. A `max` over the
    team would do, but takes two barriers, and sends four warps through the rounds for one lane.
    """
    from jax.experimental.mosaic import gpu
    from jax.experimental.pallas import mosaic_gpu
    from jaxlib.mlir.dialects import nvvm, vector

    @mosaic_gpu.inline_mgpu(
        arg_types=(mosaic_gpu.Layout.WG_STRIDED((THREADS,), vec_size=1),),
        return_type=mosaic_gpu.ShapeDtypeStruct((), np.dtype(bool), mosaic_gpu.Layout.WG_SPLAT(())),
    )
    def vote(_: Any, counts: Any) -> Any:
        in_thread = vector.extract((counts > 0).registers.item(), [], [0])
        result = nvvm.vote_sync(gpu.c(0xFFFFFFFF, counts.mlir_dtype), in_thread, "any")
        return gpu.FragmentedArray.splat(result, (), is_signed=False)

    return vote(counts)
