function result = biftool_nested(folder)
  % The orbits of the demo `nested` and their stability, with the symbolic derivatives that it ships.
  %
  % The time is the better of two runs from the Hopf point.
  for part = {'ddebiftool', 'ddebiftool_utilities', 'ddebiftool_extra_psol', 'demos/nested'}
    addpath(fullfile(folder, part{1}));
  end
  funcs = set_symfuncs(@sym_nested);
  rest = SetupStst(funcs, 'parameter', [pi / 2, 0], 'x', 0, 'contpar', 1, 'step', 0.01);
  limits = {'min_bound', [1, 1.4], 'max_bound', [1, 1.7], 'max_step', [1, 0.1], 'plot', 0};
  for i = 1:2
    started = tic;
    branch = SetupPsol(funcs, rest, 1, 'degree', 5, 'intervals', 10, limits{:});
    branch = br_contn(funcs, branch, 200);
    [~, dominant] = GetStability(branch, 'exclude_trivial', true, 'funcs', funcs);
    seconds(i) = toc(started);
  end
  result = struct('seconds', min(seconds), 'periods', [branch.point.period], ...
                  'values', arrayfun(@(point) point.parameter(1), branch.point), ...
                  'multipliers', abs(dominant));
end
