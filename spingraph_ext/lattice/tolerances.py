"""The numerical tolerances that several stages share. Each is for a quantity of order 1.

None of them decides physics. The parent is made exactly symmetric first (`symprec` belongs to that step), so what
they compare is either equal in exact arithmetic or far apart. A tolerance that one module uses is named there.
"""

# Two results of a few products and sums. Their rounding errors stay under 1e-12.
ROUNDING = 1e-9

# A singular value or residual, which has been through a matrix factorisation and has lost a few more digits.
ZERO_RESIDUAL = 1e-8

# Traces of spin matrices. A turn by 2π/n lowers the trace by 4 sin²(π/n), which is 1e-5 in the largest cell allowed.
SAME_TRACE = 1e-7

# Fingerprints of patterns with unit norm. They are random complex numbers, so two agree by chance once in 1e16.
SAME_FINGERPRINT = 1e-8

# A length, cosine or moment that may come from an iterative solver or from the input's last digits.
NEGLIGIBLE = 1e-6

# Keys are rounded before they are sorted, so that the order of equal ones does not depend on their errors.
ROUNDING_DIGITS = 9
NEGLIGIBLE_DIGITS = 6

# Added to a norm before dividing by it, so that a zero vector stays zero.
TINY = 1e-300
