"""Each method's one name, in all output."""

PARTIAL, WALD, ROBUST, TARGET_ONLY = "partial pooling", "Wald", "robust", "target only"
INTERVALS = {"partial": PARTIAL, "wald": WALD, "robust": ROBUST}  # by the value of the option
