-- Perlmutter's rules for a CPU job. There is no accounting here, so each job's QOS is kept in its admin comment.
local limits = {
    debug = {minutes = 30, nodes = 8, jobs = 5},
    shared = {minutes = 48 * 60, nodes = 1, cpus = 128, megabytes = 244000},
    regular = {minutes = 48 * 60},
    workflow = {minutes = 90 * 24 * 60, nodes = 1, constraint = "cron"},
}
local COMPLETE = 3 -- The states below this one are pending, running and suspended.

local function refuse(...) slurm.log_user("%s", string.format(...)); return slurm.ERROR end

local function given(value, default)
    if value == nil or value == slurm.NO_VAL or value == slurm.NO_VAL16 then return default end
    return value
end

-- slurm.jobs may be a second old, so submissions are counted here.
local submitted, ended = {}, {}

local function queued(qos)
    for id, job in pairs(slurm.jobs) do
        if job.job_state % 256 >= COMPLETE then ended[id] = job.admin_comment end
    end
    local count = submitted[qos] or 0
    for _, other in pairs(ended) do
        if other == qos then count = count - 1 end
    end
    return count
end

function slurm_job_submit(job)
    local qos = job.qos or "debug"
    local limit = limits[qos]
    if not limit then return refuse("unknown QOS '%s'; use debug, shared, regular or workflow", qos) end
    local constraint = limit.constraint or "cpu"
    if job.features ~= constraint then return refuse("the job must request -C %s", constraint) end
    if (job.account or "") == "" then return refuse("the job must name an account (-A)") end
    if job.partition then return refuse("do not name a partition (-p %s); use -q", job.partition) end
    local cpus = given(job.num_tasks, 1) * given(job.cpus_per_task, 1)
    local asked = {
        minutes = given(job.time_limit, 0),
        nodes = given(job.min_nodes, 1),
        cpus = cpus,
        megabytes = job.min_mem_per_node or cpus * (job.min_mem_per_cpu or 0),
        jobs = queued(qos) + 1,
    }
    for name, amount in pairs(asked) do
        if amount > (limit[name] or amount) then return refuse("QOS %s allows at most %d %s", qos, limit[name], name) end
    end
    job.admin_comment, submitted[qos] = qos, (submitted[qos] or 0) + 1
    if not limit.cpus and qos ~= "workflow" then job.shared = 0 end -- Whole nodes.
    return slurm.SUCCESS
end

function slurm_job_modify() return slurm.SUCCESS end
