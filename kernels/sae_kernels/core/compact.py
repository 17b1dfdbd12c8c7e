"""Whether the program being traced should be short, and not fast.

Sums written out term by term and series in place of library functions pay off once XLA has optimised them.
A short run skips the optimiser, and then they only take longer, both to compile and to run. Either form gives
the same result, to rounding.
"""

import jax

#: ``with compact(True):`` chooses, and ``compact.value`` tells. JAX keeps the traces of the two apart.
compact = jax.make_user_context(default_value=False)
