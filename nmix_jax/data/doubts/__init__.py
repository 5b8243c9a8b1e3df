"""Signs that a survey does not mean what a model takes it to. Each check gives sentences, and needs no fit."""
