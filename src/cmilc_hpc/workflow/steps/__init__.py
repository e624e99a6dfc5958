"""The stages. The step of each is named after its rule: it reads the inputs, calls the pipeline and writes."""
