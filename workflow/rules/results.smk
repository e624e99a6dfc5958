rule likelihood:
    """Fit r for each method and delensing level of a dataset."""
    input:
        cmilc.inputs("likelihood"),
    output:
        cmilc.output("likelihood"),
    log:
        cmilc.log("likelihood"),
    threads: cmilc.threads("likelihood")
    resources:
        **cmilc.resources("likelihood"),
    params:
        command=cmilc.command("likelihood"),
    shell:
        "{params.command}"


rule summary:
    """Join the datasets' tables."""
    input:
        cmilc.inputs("summary"),
    output:
        cmilc.output("summary"),
    log:
        cmilc.log("summary"),
    localrule: True
    threads: cmilc.threads("summary")
    resources:
        **cmilc.resources("summary"),
    params:
        command=cmilc.command("summary"),
    shell:
        "{params.command}"


rule report:
    """Draw the figures and write the report."""
    input:
        cmilc.inputs("report"),
    output:
        cmilc.output("report"),
    log:
        cmilc.log("report"),
    localrule: True
    threads: cmilc.threads("report")
    resources:
        **cmilc.resources("report"),
    params:
        command=cmilc.command("report"),
    shell:
        "{params.command}"


rule tune:
    """Search for the method of lowest delta_r. `cmilc tune` runs this."""
    input:
        cmilc.inputs("tune"),
    output:
        cmilc.output("tune"),
    log:
        cmilc.log("tune"),
    threads: cmilc.threads("tune")
    resources:
        **cmilc.resources("tune"),
    params:
        command=cmilc.command("tune"),
    shell:
        "{params.command}"
