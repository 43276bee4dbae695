"""The preference model: a fuzzy system fitted to ratings of colorfulness and vividness settings.

`thesis` holds the published ratings, `ratings` reads a user's, `fuzzy` is the inference and its
fit, and `model` is the public class.
"""

from napari_cqm.quality.preference.model import PreferenceModel, preference_model

__all__ = ["PreferenceModel", "preference_model"]
