"""Diagnosis of the causes of the difference between two cubes.

`sample` reads the pair. `fit` finds the uniform `model` that turns the reference into the test, and
`refine` adds the causes that vary over the image or the bands. `budget` divides the error among the
model, the `defects`, and the stripes and noise of the `residual`. `causes` decides which of them to
name, from the `evidence` for their rivals. `findings` and `visibility` write the sentences, and
`result` has the public function.
"""
