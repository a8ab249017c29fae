"""From quotes to a model: objectives, the entropy prior and the fit report."""
