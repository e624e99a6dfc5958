rule transform:
    """Take one channel to needlet coefficients at the common beam."""
    input:
        cmilc.inputs("transform"),
    output:
        cmilc.output("transform"),
    log:
        cmilc.log("transform"),
    group:
        cmilc.group("transform")
    threads: cmilc.threads("transform")
    resources:
        **cmilc.resources("transform"),
    params:
        command=cmilc.command("transform"),
    shell:
        "{params.command}"


rule screen:
    """Check the input maps against each other."""
    input:
        cmilc.inputs("screen"),
    output:
        cmilc.output("screen"),
    log:
        cmilc.log("screen"),
    group:
        cmilc.group("screen")
    threads: cmilc.threads("screen")
    resources:
        **cmilc.resources("screen"),
    params:
        command=cmilc.command("screen"),
    shell:
        "{params.command}"


rule mask:
    """Make the spectra's mask and its MASTER matrices."""
    input:
        cmilc.inputs("mask"),
    output:
        cmilc.output("mask"),
    log:
        cmilc.log("mask"),
    priority: cmilc.priority("mask")
    threads: cmilc.threads("mask")
    resources:
        **cmilc.resources("mask"),
    params:
        command=cmilc.command("mask"),
    shell:
        "{params.command}"


rule solve:
    """Find and apply every method's weights in one scale, over MPI ranks."""
    input:
        cmilc.inputs("solve"),
    output:
        cmilc.output("solve"),
    log:
        cmilc.log("solve"),
    priority: cmilc.priority("solve")
    threads: cmilc.threads("solve")
    resources:
        **cmilc.resources("solve"),
    params:
        command=cmilc.command("solve"),
    shell:
        "{params.command}"


rule recombine:
    """Add up one method's scales into a map and its bandpowers."""
    input:
        cmilc.inputs("recombine"),
    output:
        cmilc.output("recombine"),
    log:
        cmilc.log("recombine"),
    group:
        cmilc.group("recombine")
    threads: cmilc.threads("recombine")
    resources:
        **cmilc.resources("recombine"),
    params:
        command=cmilc.command("recombine"),
    shell:
        "{params.command}"


rule ensemble:
    """Run a batch of realisations in memory, one per MPI rank at a time."""
    input:
        cmilc.inputs("ensemble"),
    output:
        cmilc.output("ensemble"),
    log:
        cmilc.log("ensemble"),
    threads: cmilc.threads("ensemble")
    resources:
        **cmilc.resources("ensemble"),
    params:
        command=cmilc.command("ensemble"),
    shell:
        "{params.command}"
