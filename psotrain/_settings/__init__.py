"""The one place where settings and limits are defined and checked. Does not import torch."""
