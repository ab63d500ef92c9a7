"""The numbers of states at which jaxdisc changes how it reaches a result, each with its reason."""

# Up to here a dense matrix is cheap: the stationary law is found by elimination, and factors keep every axis
# whatever the parameters, so that new values never recompile.
DENSE = 2500
# Up to here elimination takes under half a minute. It is used for a matrix that is stored anyway, and for any chain
# whose law iteration cannot vouch for.
ELIMINATION = 6000
# Up to here a VAR's grid may take any rotation, and is judged by the chain that it gives. A larger one keeps to
# Schur bases, whose products are fast, and is judged in closed form. Trial chains of 15,625 states take a minute.
ANY_ROTATION = 10_000
# Up to here a plain call assembles and checks a chain on the host, which compiles nothing. The default chain keeps
# within it. Past it, compiled code is quick enough to repay its compilation.
HOST = 20_000
# Up to this many ages, the age's own factor is a matrix like any other. Past it that would be most of the chain.
AGES = 1000
