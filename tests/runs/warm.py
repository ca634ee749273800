"""Imported by the fork server, so that its children do not spend their short lives on start-up."""

from hulacli.models.choice.probit.covariance.angles import Sphere

Sphere(2, None).at([0.0, 0.0])
