"""The template head under its first name, which programs and pickles still use."""

from ..heads.record import TemplateHead
from ..heads.stock import N_LOCATIONS, SUBJECT
from ..heads.template import make_template_head

__all__ = ["N_LOCATIONS", "SUBJECT", "TemplateHead", "make_template_head"]
