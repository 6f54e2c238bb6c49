"""What to give in place of a keyword of SciPy, pyswarms, pyswarm or Optuna."""

_INSTEAD = {
    "workers=": "n_processes n_jobs processes",
    "iterations=": "maxiter max_iter iters n_iter",
    "max_evaluations=": "maxfev maxfun max_nfev n_trials n_calls",
    "max_time=": "timeout",
    "particles=": "n_particles num_particles swarmsize popsize",
    "bounds=[(low, high), ...]": "lb ub",
    "inertia= for w, cognitive= for c1, social= for c2 and neighbors= for k": "options",
    "inertia=": "w omega",
    "cognitive=": "c1 phip",
    "social=": "c2 phig",
    "inertia=(start, end)": "oh_strategy",
    "boundary=": "bh_strategy",
    "max_velocity=": "velocity_clamp",
    "tolerance= and patience=": "tol atol ftol ftol_iter minfunc",
    "x0=, in minimize or Swarm": "init init_pos",
    "constraints=, in minimize or Swarm": "ieqcons f_ieqcons",
    "space=, in minimize or Swarm": "param_distributions search_space",
    "integers=": "integrality",
    "seed=": "rng random_state",
    "callbacks=": "callback",
    "progress=": "disp verbose show_progress_bar",
    "maximize=": "direction",
    "asynchronous=": "updating",
}
OURS = {theirs: ours for ours, names in _INSTEAD.items() for theirs in names.split()}
