"""A user's equations as a graph of scalar operations, in which their switches and their cancellations can be seen.

`graph` holds it, `tracing` and `arrays` read it from JAX, `cancellation` mends it, and `evaluation` and `enclosure`
run it on numbers and on intervals of time. `periodicity` shows whether it repeats in time. `equations` is the way in.
"""
