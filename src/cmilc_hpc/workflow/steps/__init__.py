"""The steps. Each is named after its rule, and reads its inputs, calls the pipeline, and writes its outputs."""
