# What all the rules have in common. Each takes this with `use rule step as ...`, and adds its own files.


rule step:
    """The model of the other rules. It runs the step of the same name in src/cmilc_hpc/workflow/steps/."""
    log:
        f"{OUTDIR}/logs/step.log",
    # The longest first, so that no core waits at the end for one long job.
    priority: lambda wildcards, input: int(1000 * RUN.graph.size(job_of(wildcards, input)).seconds)
    threads: resource_of("threads")
    resources:
        **resources_of(uses_mpi=False),
    params:
        # Python with the frozen plan, under MPI if the job has several ranks.
        launch=lambda wildcards, resources, threads: RUN.launch(resources, threads),
        job=lambda wildcards, input: job_words(job_of(wildcards, input)),
        # The hash of every setting and input file that the job's result depends on.
        stamp=lambda wildcards, input: RUN.graph.stamp(job_of(wildcards, input)),
    shell:
        "mem_mb={resources.mem_mb}; {params.launch} {params.job:q}"
