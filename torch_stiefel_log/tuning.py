"""The tuning constants of the solvers, each with its reason.

The build writes this table into a header, so the core has the same numbers by the same names.
A count of "roundings" is a multiple of the dtype's epsilon.
"""

# Frames
DRIFT_LIMIT = 1e-2  # on an entry of |x^H x - I|: bfloat16 stays under it, and a mistake does not
DRIFT_NORM_LIMIT = 0.7  # Newton-Schulz steps need the whole error well under one
DOUBLE_GRAM_ROUNDINGS = 64  # double precision has digits to spare, which saves corrections
SINGLE_GRAM_ROUNDINGS = 2  # what one correction leaves
FRAME_STEPS = 10  # more than any drift under the limits needs
SINGLE_SHARE = 0.3  # of the tolerance; if rounding takes more, a log is solved in double
CLOSED_FORM_SHARE = 0.7  # the same where no iteration needs a share
STEP_SLACK = 20  # times the Gram noise: the drift that a step may keep, so corrections are rare
WIDE_STEP_SLACK = 3  # the same for each root of p, with which that noise grows

# Batches and products
COMPACT_BELOW = 0.75  # finished items ride along until fewer than this share go on
CPU_CHUNK_ENTRIES = 262144  # for each thread, which stay in its cache
ACCELERATOR_CHUNK_ENTRIES = 33554432  # enough to fill a device, in bounded memory

# Series
LOOSE_BOUND = 48  # p times a Frobenius norm; past it, a closer bound saves more than one product
LARGEST_HORNER_NORM = 0.5  # past it, a squaring saves Horner's rule more than its one product
LONGEST_SERIES = 100  # terms; only NaN would need more
LONG_ANGLE = 5.0  # past it, u^H u is too inexact a record of u's small directions
STEP_MARGIN = 16.0  # a cut series errs the same way at each step, so it stays well under rounding
HALVED_ANGLE = 2.0  # past it the terms cancel in single precision, so a rotation is doubled
LONGEST_PIECE = 6.0  # the same for the core, which has double precision
LARGEST_ANGLE = 30.0  # no shortest geodesic turns so far, so a shot that does is lost
LONGEST_CORE_TRANSPORT = 300.0  # radians; past it N^H N would cost the core digits
TRANSPORT_PIECE = 3.0  # radians in one series
MOST_TRANSPORT_PIECES = 1000  # a minute's work on wide frames
QUADRATURE_SLACK = 5.0  # the bound on a quadrature's error is well above the true one
LONGEST_CORE_JACOBIAN = 15.0  # radians; cancellation leaves its series ten digits
LARGEST_CORE_RULE = 32  # the degree that such a Jacobian needs at most
SUBSPACE_SERIES_RATIO = 0.6  # of squared sines; under it a series is cheaper than an SVD
GRAM_COSINE = 3e-5  # over it, the eigenvectors of M^H M in double give an SVD in single
SUBSPACE_RULE = 12  # the degree that integrates theta / sin(theta) to rounding

# Factorisations
JACOBI_SWEEPS = 40  # convergence is quadratic, so only NaN would need more
QL_STEPS = 30  # for one eigenvalue; convergence is cubic, and two or three are usual
NOISE_ROUNDINGS = 4  # a sum's own error, under which nothing is resolved
LARGE_ANGLE_COSINE = -0.9  # a unitary's angles are split between this and a right angle
STRUCTURE_ROUNDINGS = 200  # noise that picks a direction for a half turn
POLAR_STEPS = 4  # Newton-Schulz steps, for singular values that are roughly one
WELL_CONDITIONED = 0.6  # the drift under which those steps are faster than an SVD
NEUMANN_DRIFT = 0.13  # and under which six products give an inverse, or four in single precision
NEW_COLUMN_ROUNDINGS = 50  # a shorter column is only the rounding of the others
KEPT_LENGTH = 0.7  # a column that loses more is orthogonalised again
ILL_CONDITIONED = 1e3  # the norm of an inverse that a Gram matrix no longer gives
REGULAR_CONDITION = 1e4  # under it, a polar factor's gradient needs no care for a lack of rank
REGULAR_SCALE = 1e15  # within this factor of one, a norm's square stays in single precision's range
LARGEST_CORE_MATRIX = 8192  # entries of a map's matrix; BLAS applies a larger one faster
LARGEST_CORE_SET = 32  # pairs whose gradients one thread sums; more are better shared out
LONGEST_SINGLE_SUM = 1536  # rows; the core adds the parts of a longer sum in double precision
CACHED_ROWS = 96  # of a product's right factor, in the first-level cache

# Linear solves
NOTHING_NEW_ROUNDINGS = 100  # an image this close to the known ones adds nothing
REORTHOGONALISE_BELOW = 0.01  # the share of its length under which an image gets a second pass
STAGNATION = 0.9  # a remainder that has shrunk less would add nothing to the space
KRYLOV_SIZE = 300  # nearly conjugate points of wide frames need a hundred
LOOSEST_INNER_SOLVE = 0.01  # late products of the Hessian may be this inexact
JACOBIAN_MARGIN = 10.0  # a Jacobian is this much more exact than its solve
SERIES_ERROR = 0.12  # times angle^4: twice the most that the preconditioner leaves of a residual
FLAG_SERIES_ERROR = 0.5  # times angle^3: the same on flags
FLAT_CURVATURE = 0.3  # times the tolerance's root: how far a mean's own error moves a curvature
SUSPECT_CURVATURE = 10.0  # times that: a Krylov space that shows it may hide a flat direction
LANCZOS_STRIDE = 4  # steps between eigendecompositions, which cost more than a step

# L-BFGS
LBFGS_MEMORY = 8  # more saves no iterations on these well-scaled problems
STEP_SHRINK = 0.25  # after a step that raised the cost
SMALLEST_STEP = 1e-4  # a direction that fails at this length is noise
SCALE_CHANGE = 1.25  # in the preconditioner's scale at one step, so that noise cannot wreck it
LARGEST_SCALE = 2.0  # the preconditioners are right to this factor

# Shooting
FAR_SECOND_ORDER = 0.18  # the series has 2/15; a larger coefficient also serves far pairs
LARGEST_SPREAD = 3.0  # the mean squared angle past which the series is of little use
DIVERGENT_SPREAD = 0.7  # times alpha^-2: there the series diverges for alpha over one
TORSION_FIT = 0.08  # these four stand in for fourth-order terms, and fit iteration counts
CURVATURE_FIT = 0.04
SOFT_METRIC_FIT = 0.5
SLIDE_FIT = 0.5
ANDERSON_MEMORY = 8  # as for L-BFGS
SLOW_RATE = 0.04  # Anderson's bookkeeping pays only where plain steps gain less
FASTEST_RATE = 0.03  # a gap's accuracy is chosen for at least this gain
RATE_FIT = 0.1  # times the spread squared: the gain of a first step, which errs at fourth order
ROUGHEST_GAP = 1e-4  # cheaper gaps would slow the iteration
GAP_MARGIN = 20.0  # the last gap is this much more exact than the goal
LONGEST_STEP = 1.0  # the series behind the steps hold to about a radian
PATIENCE = 10  # iterations without progress, after which an item is given up
FIRST_ORDER_RESIDUAL = 0.01  # under it, the first variation corrects a length
LENGTH_MARGIN = 3000.0  # a mean's lengths are this much more exact than the tolerance

# Newton's method
VALLEY_FLOOR = 0.99  # the steep directions are spent when they leave this share of a residual
NEWTON_STEP = 0.4  # longer steps leave the curved valley near a conjugate point
NEWTON_ACCURACY = 1e-12  # of its Jacobian, whose least singular value may be near the tolerance
TIGHTEST_FORCING = 1e-5  # a more exact solve gains nothing in one step
LOOSEST_FORCING = 0.02  # a rougher one loses the quadratic convergence

# Wide, far geodesics as rotations
WIDE_FRAME = 64  # past this width they are cheaper than a search by curves, and as sure
LIFTED_SPREAD = 1.0  # the mean squared angle from which the series preconditions worse
LIFTED_COSINE = -0.45  # from this eigenvalue of sym(M) on, shooting is the slower
CORE_LIFTED_COSINE = -0.6  # the core's shots are faster, until they end in doubt
FIBRE_STEP = 2.0  # curvature about halves the Hessian along the fibre
FIBRE_GRADIENT = 3e-5  # for each root of p: above single precision's noise, and in Newton's reach
FIBRE_DOUBT = 2.5  # on |X|; a first descent that lost to a later one had 2.6 or more
CURVE_DOUBT = 2.95  # and one whose search lost to curves had 2.98 or more
SAME_ROTATION = 0.25  # a descent this near a known minimum is in its basin
LIFTED_ANGLE = 3.1  # at a half turn, the log of a rotation has no derivative
LIFTED_ACCURACY = 3e-3  # of an inner solve; the outer iteration gains no more in a step

# When to doubt a geodesic; docs/shortest.md gives the evidence
FLAG_ANGLE = 1.55  # near a right angle, another sign may be closer
FRAME_ANGLE = 2.7  # near a half turn, the other way round may be shorter
GENERATOR_ANGLE = 3.8  # at a large alpha, a detour is cheaper than turning in place
CONJUGATE_MARGIN = 0.95  # a cut point comes a little before the conjugate point
STEEP_COLUMNS = 4  # of a wide frame, which are searched first; a conjugate point takes two
STEEP_TURNS = 2  # the powers of A whose images join them
WEAK_COSINE = 0.2  # a block with a smaller one is searched without a first shot

# The search
SEARCH_ENTRIES = 262144  # restarts times p^2, which bounds the memory of one pair
LEAST_RESTARTS = 8  # that bound never cuts the default
CLASSES_PER_RESTART = 64  # listing one costs a small part of a shot
SHOTS_PER_RESTART = 4  # the winner is nearly always among the first few
LISTED_BLOCKS = 16  # the core lists all classes, which more blocks make too many
RANKED_BLOCKS = 3  # with more, the blocks' angles rank the classes badly
NARROW_BLOCK = 3  # in wider blocks, shooting alone misses minima
ROUGH = 1e-3  # the residual at which rivals are compared; their lengths err by its square
TIE = 1e-6  # squared lengths that are closer are equal, at any tolerance
CLOSE = 1.01  # a shot that arrives is doubted only if it is this close to the best
SLID = 1.4  # a shot that turned a block by a right angle has left its class's basin
COARSE = 6  # the degree of a curve that has seven digits of its energy
FINE = 12  # and of one that has all
CURVES_PER_CLASS_CURVE = 4  # a flag has many classes to spread its curves over
RACE_ITERATIONS = 12  # enough to rank the curves
RACE_GRADIENT = 5e-3  # under this gradient, a curve's rank is settled
COARSE_GRADIENT = 1e-4  # from here, shooting converges
MOST_LEADERS = 64  # bounds the memory of curves that descend together
RESTARTS_PER_FINISH = 8  # two curves are always finished, and one more for each of these
HOPE = 4.0  # a curve may still lose this many times its squared gradient
SADDLE_HOPE = 30.0  # and this many near a saddle
ENERGY_MARGIN = 1.000005  # the error of a coarse curve's energy
ENERGY_ROUNDINGS = 10  # the noise in it
FLAT_VALLEY = 1.05  # from the embedded metric on, a curve that seems done may lose this much
SAME_VELOCITY = 0.05  # a curve this near the best geodesic would end on it
LANDED = 1.0001  # a geodesic this close to a curve's energy is the one that it stands for
LONGEST_MOVE = 0.6  # of a node, before it is orthonormalised
SMALL_TURN = 0.05  # breaks the symmetry of special targets, whose plainest curve has a saddle
LARGE_TURN = 0.6  # reaches another basin
PHASES = 3  # complex frames try this many turns of their weakest normal direction
CHORD_ROUNDINGS = 1000  # noise that gives a chord of low rank a polar factor

# Patterns of reversed axes, for flags that split into parts
PATTERN_DAMPING = 0.85  # of the overlap, so that the model stays finite at a half turn
PATTERN_SHARE = 0.5  # of its loss, that a reversal must win back; or alpha, if that is less
PATTERNS_PER_RESTART = 8  # in the beam; each costs about one iteration of a shot
PATTERN_MARGIN = 0.25  # a shot slides along the fibre, and may end this far under its frame's bound
SEPARATE_PATTERN = 0.25  # squared coupling within blocks over that across; a sum of lines has none
RESTARTS_PER_PATTERN = 4  # for a shot at any other pattern, or a descent; more slow random pairs

# The mean
LOG_ACCURACY = 0.1  # early logs need only be this exact, relative to the last gradient
LOOSEST_LOG = 3e-3  # a rougher log may be on another branch
COST_ROUNDINGS = 16  # the noise in a cost
COST_MARGIN = 300.0  # the same, as a part of the tolerance
RESIDUAL_NOISE = 30.0  # times a log's squared residual, which its length errs by
BASIS_NOISE = 8.0  # times the error of a log's basis, likewise
MEAN_ROUNDS = 10  # of descent and search; each lowers the cost
CHORDAL_SWEEPS = 4  # enough to pick a central member
NUDGE = 0.03  # spoils the symmetric start from which descent would end at a saddle
TIGHT = 0.85  # the cost is convex while every member is within this squared chord

# The core's threads
ITEM_OVERHEAD = 64  # the fixed work of an item, in units of p^3
TALL_DISCOUNT = 32  # n p^2 counts this much less, since a log is mostly p x p work
THREAD_WORK = 4096  # the work that pays for starting a thread
POLLS_PER_CLOCK = 16  # reading the clock costs more than a small iteration
INTERRUPT_MILLISECONDS = 50  # a delay that no user notices
