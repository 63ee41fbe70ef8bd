"""What the smoothing knows about each of JAX's primitives.

A primitive that is in no set here counts as `UNKNOWN`, so a new one cannot slip by.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Names of the two jitted functions by which `with_smoothing` marks a user's own kink.
WIDTH_MARKER = "vral_smoothing_width"
OPAQUE_MARKER = "vral_smoothed_by_user"
# Names of steps that call a function with a derivative rule: a smooth one of JAX's, or any.
JAX_FUNCTION, CUSTOM_RULE = "jax_function", "custom_rule"
PIECEWISE = "piecewise"

# Kinks that have a rule. The root of a sum of squares is one more.
KINKS = _names("""
    abs clamp cummax cummin max min reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min
""")
# These have one where their values are used, and not their indices or vectors.
ORDERINGS = _names("eigh sort svd top_k")

# Calls and control flow, whose bodies are read in turn.
CALLS = _names("call checkpoint closed_call eval_jaxpr jit remat2")
CONTROL = _names("cond scan while")
CUSTOM = _names("custom_jvp_call custom_vjp_call")
# From JAX 0.12 on, `searchsorted` and others are one primitive that expands into many.
COMPOUND = "call_hi_primitive"

# Smooth inside their domains, on whose edge the slope is infinite. Division is too.
SINGULAR = _names("""
    acos acosh acospi asin asinpi atanh cbrt cholesky digamma erf_inv lgamma log log1p log2
    log2p1 lu polygamma pow rsqrt sqrt zeta
""")

SMOOTH = SINGULAR | _names("""
    add add_any all_gather all_to_all asinh atan atanpi bessel_i0e bessel_i1e
    broadcast_in_dim cholesky_update complex concatenate conj conv_general_dilated
    convert_element_type copy cos cosh cospi cumlogsumexp cumprod cumsum custom_linear_solve
    device_put div dot_general dynamic_slice dynamic_update_slice erf erfc exp exp2 exp2m1
    expm1 fft fma fmuladd gather igamma igamma_grad_a igammac imag integer_pow logistic mul
    name neg one_minus_square optimization_barrier pad polynomial ppermute psum
    psum_invariant ragged_all_to_all real reduce_prod reduce_sum reduce_window_sum
    regularized_incomplete_beta reshape rev scatter scatter-add scatter-mul scatter-sub
    select_n sharding_constraint sin sinh sinpi slice split square squeeze stack stage
    stop_gradient sub symmetric_product tan tanh tanpi tile transpose triangular_solve
    tridiagonal_solve unstack
""")

# Of those, these only move entries, to places that are fixed.
MOVES = _names("""
    broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack
""")
# These are linear in one factor, and these in all their real operands together.
PRODUCTS = _names("dot_general mul")
LINEAR = MOVES | _names("""
    add add_any convert_element_type copy cumsum dynamic_slice dynamic_update_slice gather
    name neg reduce_sum scatter-add select_n sub
""")
# These leave a sum of squares one, and these have the least of their operands' signs.
KEEP_SQUARES = PRODUCTS | _names("""
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    gather real reduce_sum reshape scatter-add select_n slice squeeze stack transpose
""")
KEEP_SIGNS = _names("""
    broadcast_in_dim concatenate convert_element_type copy cumsum div mul reduce_sum reshape
    slice sqrt squeeze transpose
""")

# These leave no function piecewise linear or quadratic.
CURVED = SINGULAR | _names("""
    asinh atan atanpi bessel_i0e bessel_i1e cos cosh cospi cumlogsumexp eigh erf erfc exp
    exp2 exp2m1 expm1 igamma igammac logistic sin sinh sinpi svd tan tanh tanpi
""")

# These take no real number, so the variable reaches them only through an unknown step.
DISCRETE = _names("""
    after_all and axis_index clz create_token dce_sink empty2 iota lu_pivots_to_permutation
    mulhi not or population_count random_bits random_fold_in random_seed random_split
    reduce_and reduce_or reduce_xor rng_bit_generator shift_left shift_right_arithmetic
    shift_right_logical threefry2x32 xor
""")

COMPARISONS = _names("eq eq_to ge gt is_finite le le_to lt lt_to ne")
STAIRS = _names("ceil floor round")
STEPS = STAIRS | {"sign"}
# These change their value between the pieces of a function. A chain of steps has a rule.
SWITCHES = _names("ge gt le le_to lt lt_to sign")

# These may have a kink or a jump, or hide one, and no rule smooths them by themselves.
UNKNOWN = COMPARISONS | STEPS
UNKNOWN |= _names("""
    approx_top_k argmax argmin atan2 atan2pi bitcast_convert_type custom_lin eig get
    hessenberg householder_product nextafter ormqr pmax pmin qr random_gamma reduce
    reduce_precision reduce_window rem rng_uniform schur select_and_gather_add
    select_and_scatter select_and_scatter_add swap tridiagonal
""")

# Of all the above, those whose entries each depend on the operands' entries in that place.
POINTWISE = COMPARISONS | STEPS
POINTWISE |= _names("""
    abs acos acosh add add_any and asin asinh atan atanh cbrt clamp convert_element_type
    copy cos cosh digamma div erf erf_inv erfc exp exp2 expm1 integer_pow lgamma log log1p
    logistic max min mul name neg not or pow rem rsqrt select_n sin sinh sqrt square
    stop_gradient sub tan tanh xor
""")


def is_linear(name: str, varies: list[bool]) -> bool:
    """In the operands that vary."""
    if name in PRODUCTS:
        return not all(varies)
    return name in LINEAR or name == "div" and not varies[1]
