"""Each module measures one kind of work beside its baseline, and has a function ``run``."""
