"""The parts of the tracker: its data, and the node state that it carries from fit to fit."""
