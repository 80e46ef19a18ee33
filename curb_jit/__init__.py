"""All that is about numba, and not about markets. No other package imports numba.

It extends numba in the documented ways, and overrides nothing. Beside each trick for speed stands
what it buys, as measured by taking it out.
"""

from numba import literal_unroll
from numba.typed import List as TypedList

from curb_jit.arrays import Arrays, arrays_in, index, prefixed, read_only, records, signed, under
from curb_jit.compiling import direct, in_python, jit, refresh, rule
from curb_jit.versions import has_cases, is_shipped
