rule templates:
    """Download PySM's templates, on the machine that started the run."""
    input:
        cmilc.inputs("templates"),
    output:
        cmilc.output("templates"),
    log:
        cmilc.log("templates"),
    localrule: True
    threads: cmilc.threads("templates")
    resources:
        **cmilc.resources("templates"),
    params:
        command=cmilc.command("templates"),
    shell:
        "{params.command}"


rule footprint:
    """Put a survey's hit map on the dataset's pixels."""
    input:
        cmilc.inputs("footprint"),
    output:
        cmilc.output("footprint"),
    log:
        cmilc.log("footprint"),
    threads: cmilc.threads("footprint")
    resources:
        **cmilc.resources("footprint"),
    params:
        command=cmilc.command("footprint"),
    shell:
        "{params.command}"


rule foregrounds:
    """Compute what each channel sees of the Galaxy, once per dataset."""
    input:
        cmilc.inputs("foregrounds"),
    output:
        cmilc.output("foregrounds"),
    log:
        cmilc.log("foregrounds"),
    threads: cmilc.threads("foregrounds")
    resources:
        **cmilc.resources("foregrounds"),
    params:
        command=cmilc.command("foregrounds"),
    shell:
        "{params.command}"


rule simulate:
    """Draw one channel of one realisation."""
    input:
        cmilc.inputs("simulate"),
    output:
        cmilc.output("simulate"),
    log:
        cmilc.log("simulate"),
    group:
        cmilc.group("simulate")
    threads: cmilc.threads("simulate")
    resources:
        **cmilc.resources("simulate"),
    params:
        command=cmilc.command("simulate"),
    shell:
        "{params.command}"
