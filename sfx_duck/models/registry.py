"""The model that the option `method` names."""

from __future__ import annotations

from sfx_duck.models.mean.families import family_for
from sfx_duck.models.model import Model
from sfx_duck.options.fit import FitOptions


def model_for(options: FitOptions) -> Model:
    family = family_for(options.method)
    name = "qr" if options.taus else family.name
    return Model(family, name, family.link_name, family.notes, options.taus)
