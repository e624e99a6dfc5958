"""One module for each rule. A step reads its inputs, calls the pipeline, and writes its outputs."""
