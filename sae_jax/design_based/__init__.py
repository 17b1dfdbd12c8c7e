"""What rests on the sampling design and on no model: direct estimates, GREG, replicates and designs."""
