"""What every layer shares. Nothing here knows a process or a chain.

- Where code runs: `arrays`, `programs` and `loops` let one source run in NumPy or be traced by JAX. Start with these.
- Input and messages: `checks`, `tree` (pytrees of validated parameters), `errors` and `progress`.
- Numerical tools: `linalg`, `powers`, `krylov`, `fixed_point` and `quadrature`.
- The machine: `limits` (memory and block sizes), `thresholds`, `cache` and `files`.
"""
