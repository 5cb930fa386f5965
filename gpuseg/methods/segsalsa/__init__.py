"""Hidden-field segmentation (Bioucas-Dias, Condessa and Kovačević).

The paper's iteration is in `step`, looped by `solver`. `fused` and `training` take the same step on
kernels. The front is `hidden_field`, which reads its input with `probabilities`.

What the paper does not have is in `guide` and `missing_data`.
"""
