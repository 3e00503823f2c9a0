"""Whether the kernels in which a step spends its time were compiled to vector instructions."""

import re

from llvmlite import binding

from benchmarks.measure import report
from dlr_mpi.kernels import entrywise, native, philox, products, substitution

# Arithmetic on several doubles at once, in x86 and in Arm assembly
PACKED = re.compile(
    r"\bv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d*)pd\b|\bf(?:add|sub|mul|ml[as])\s+[vz]\d+\.2?d"
)


def vectorised() -> None:
    """Packed arithmetic instructions in the products, the normals, the entrywise functions and the solve."""
    for routine in (
        products.multiply,
        products.moments,
        philox._fill,
        entrywise.entries,
        substitution._steps,
    ):
        assembly = native._machine().emit_assembly(binding.parse_assembly(str(routine.module())))
        report(routine._name, len(PACKED.findall(assembly)), least=1)
