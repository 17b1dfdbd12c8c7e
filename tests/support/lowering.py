"""What can be shown about a GPU without one."""

import re

import jax
from jax import export

from sae_jax.engine.compiled import tracing_quickly


@tracing_quickly()
def host_calls(program, *arguments):
    """Those of a jitted function on CUDA. Export itself refuses callbacks and unknown calls."""
    cuda = export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    return re.findall(r"custom_call @(\w*(?:lapack|callback|cpu)\w*)", cuda)


@tracing_quickly()
def faults(function, *arguments):
    """The calls, under vmap, that need the host on CUDA or that give LAPACK a batch on a CPU."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), arguments)
    program = jax.jit(jax.vmap(function))
    cpu = program.trace(*batch).lower(lowering_platforms=("cpu",)).as_text()
    batched = re.findall(r"custom_call @(lapack\w+).*: \(tensor<(?:\d+x){3}", cpu)
    return host_calls(program, *batch) + batched
