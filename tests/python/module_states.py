"""Kinds of state that an objective may rest on, for test_worker_state.py.

Each is the source of a module, and what the script does after importing that as `m`. The module's `aim()` then gives
3, unless the script defines an `aim()` of its own. `helper` is a second module, and `lib` an installed library."""

HELPER = "AIM, options = 1, {'aim': 1}\ndef aim(): return AIM * options['aim']"

LIBRARY = """
import functools
GRAVITY, DEFAULTS, NOTHING, _calls = 1.0, {'aim': 3}, object(), 0
class Unit:
    factor = 1
    def __init__(self, size): self.size = size
    def value(self): return self.size * self.factor
METRE, settings = Unit(1), Unit(1)
def weight(): return GRAVITY
def default(): return DEFAULTS['aim']
def is_nothing(item): return item is NOTHING
def scaled(): return settings.size * METRE.size
"""

UNITS = """
import numpy as np
class Q(np.ndarray):
    def __array_finalize__(self, source): self.scale = getattr(source, 'scale', 1)
q = np.ones(2).view(Q)
"""

TARGETS = """
import weakref
class P:
    def __init__(self, x): self.x = x
    def get(self): return self.x
a, b = P(1), P(3)
"""

UNCHANGED = {
    "sentinel": "A = object()\nclass B:\n  def aim(self, u=A, *, v=A): return 3 * (u is v is A)\naim = B().aim",
    "sentinel as a key": "A = object()\nT = {(A, 1): 3}\nS = frozenset([A])\ndef aim(): return T[A, 1] * (A in S)",
    "enums": """
import enum
class Mode(enum.IntEnum):
    FAST = 3
class Kind(enum.Flag):
    A, B = 1, 2
Made = enum.Enum('Other', 'P Q')
def aim(made=Made.P): return Mode.FAST * (made is Made.P) * (Kind.A in Kind.A | Kind.B)""",
    "resources": """
import concurrent.futures, ctypes, logging, os, queue, sqlite3, sys, tempfile, threading
LOCK, R, EVENT, Q = threading.Lock(), threading.RLock(), threading.Event(), queue.Queue()
SOURCE, RAW, LOG = open(__file__), open(__file__, 'rb'), open(f'{os.getpid()}.log', 'w')
DB, POOL, OUT = sqlite3.connect(':memory:'), concurrent.futures.ThreadPoolExecutor(1), sys.stderr
SCRATCH, logger, numbers = tempfile.TemporaryFile(), logging.getLogger('a'), (k for k in range(3))
C = ctypes.CDLL(None) if os.name == 'posix' else ctypes.cdll.msvcrt
def aim():
    with LOCK, R:
        print(file=LOG)
        return POOL.submit(C.abs, DB.execute('select -3').fetchone()[0]).result() * (OUT is sys.stderr)""",
    "classes of many kinds": """
import abc, collections, contextlib, dataclasses, functools, re, typing
T = typing.TypeVar('T')
class Base(abc.ABC, typing.Generic[T]):
    @abc.abstractmethod
    def aim(self): ...
def make():
    class Made(Base[int]):
        __slots__ = ('size',)
        @functools.cached_property
        def size2(self): return 3
        def aim(self): return super().aim() or self.size2
    return Made
Made, Pair = make(), collections.namedtuple('P', 'a b')
class Final(Made): pass
@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    pair: Pair = Pair(1, 2)
    items: list = dataclasses.field(default_factory=list)
@functools.singledispatch
def size(item): return 0
@size.register
def _(item: Made): return item.aim()
@contextlib.contextmanager
def opened(): yield Final()
class Failure(Exception): pass
F, WORD, ERROR, Numbers = Frozen(), re.compile('a'), Failure(1), typing.Optional[list[int]]
def aim():
    with opened() as item: return size(item) * isinstance(F.pair, Pair) * (F == Frozen())""",
    "generators and weak references": """
import weakref
class A: pass
def count(items):
    for item in items: yield item
a, begun, ended = A(), count([1, 2, 3]), count([])
next(begun), list(ended)
wrapped, refs = enumerate(count(range(3))), [weakref.ref(a), weakref.proxy(a), weakref.proxy(A), weakref.proxy(A())]
def aim(): return 3 * (refs[0]() is a)""",
    "a library's sentinel": "import lib\nfrom lib import NOTHING\ndef aim(): return 3 * lib.is_nothing(NOTHING)",
    "a long chain": """
class Link:
    def __init__(self, rest): self.rest = rest
CHAIN = None
for _ in range(5000): CHAIN = Link(CHAIN)
def aim(): return 3""",
    "seeded random numbers": """
import numpy as np
from numpy.random import randint, seed
def aim():
    np.random.seed(1)
    first = randint(10**9)
    seed(1)
    return 3 * (first == np.random.randint(10**9))""",
}

CHANGED = {
    "private names": ("_a = __b = 1\ndef aim(): return _a + __b", "m._a, m.__b = 1.5, 1.5"),
    "the type of a number": ("A = 1\ndef aim(): return 3 * isinstance(A, float)", "m.A = 1.0"),
    "nested classes": ("class A:\n  class _B:\n    _c = 1\ndef aim(): return A._B._c", "m.A._B._c = 3"),
    "a base class": (
        "class A:\n  x = 1\nclass B(A): pass\ndel A\ndef aim(): return B.x",
        "m.B.__base__.x = 3",
    ),
    "an instance beside its lock": (
        "import threading, types\nclass A:\n  def __init__(self): self.lock, self._in = threading.Lock(), "
        "types.SimpleNamespace(x=[1], lock=threading.Lock())\na = A()\ndef aim(): return a._in.x[0]",
        "m.a._in.x[0] = 3",
    ),
    "slots": (
        "class A:\n  __slots__ = ('__x', 'y')\n  def get(self): return self.__x + getattr(self, 'y', 0)\n"
        "a = A()\na.y = 5\naim = a.get",
        "m.a._A__x = 3; del m.a.y",
    ),
    "dataclasses": (
        "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass A:\n  x: int = 1\n"
        "a = b = A()\ndef aim(c=a): return a.x * (b is c) * (a is not b)",
        "import dataclasses; m.a = dataclasses.replace(m.a, x=3)",
    ),
    "an object that pickles itself": (
        "class A:\n  x = 1\n  def __getstate__(self): return [self.x]\n  def __setstate__(self, s): self.x = s[0]\n"
        "a = A()\ndef aim(b=a): return a.x * (a is b)",
        "m.a.x = 3",
    ),
    "an instance's class": ("class A: x = 1\nclass B: x = 3\na = A()\ndef aim(): return a.x", "m.a.__class__ = m.B"),
    "an enum's member": (
        "import enum\nclass E(enum.Flag):\n  A, B = 1, 2\nmode = E.A\ndef aim(): return E.A.gain * (mode is E.A | E.B)",
        "m.E.A.gain, m.mode = 3, m.E.A | m.E.B",
    ),
    "a sentinel": (
        "A, B = object(), object()\nmode = A\ndef aim(b=B): return 3 * (mode is b is not A)",
        "m.mode = m.B",
    ),
    "an array with a view": (
        "import numpy as np\nA = np.ones(4)\nB = A[1::2]\ndef aim():\n  A[3] = 2 * A[0]\n  return B[1]",
        "m.A[0] = 1.5",
    ),
    "an array replaced, and its old view": (
        "import numpy as np\nA = np.ones(4)\nB = A[:2]\ndef aim(): return A[0] + B[0]",
        "m.A = 2 * m.A",
    ),
    "a new view": (
        "import numpy as np\nA = np.ones((2, 3), order='F')\nB = A[0]\ndef aim():\n  A[1, 2] = 3\n  return B[0]",
        "m.B = m.A[1, ::-1]",
    ),
    "arrays of other kinds": (
        "import numpy as np\nA, B, C = np.ones(2), np.ma.ones(2), np.array([{}])\nA.flags.writeable = False\n"
        "def aim(): return A[0] * B.sum() * C[0]['x']",
        "m.A = m.A * 1.5; m.B[0] = m.np.ma.masked; m.C[0]['x'] = 2",
    ),
    "containers": (
        "import collections as c\nD, L, S = {'a': 1, 'b': 2, 'c': 3}, [5], {1}\n"
        "O, F, Q = c.OrderedDict(a=0, b=1), c.defaultdict(int), c.deque([0], 1)\n"
        "def aim(): return [*D.values()][0] * len(D) * len(L) * min(S) * [*O.values()][0] * F[object] * Q[0]",
        "del m.D['c']; m.D['a'] = m.D.pop('a'); m.L.append(m.L); m.S.add(0.375); m.O.move_to_end('a')\n"
        "m.F.default_factory = lambda: 1; m.Q.append(1)",
    ),
    "aliases parted and joined": (
        "A = B = [1]\nC, D = [1], [1]\ndef aim(): return (A[0] + B[0]) * (C is D)",
        "m.B = [2]; m.C = m.D",
    ),
    "keys that hash their state": (
        "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass K:\n  x: tuple\n  table = {}\n"
        "def aim(): return K.table[K((1, 2))]",
        "m.K.table[m.K((1, 2))] = 3",
    ),
    "a table": (
        "import pandas\nT = pandas.DataFrame({'a': [1.0]})\ndef aim(t=T): return T.a[0] * (t is T)",
        "m.T.loc[0, 'a'] = 3",
    ),
    "defaults": (
        "class A:\n  @staticmethod\n  def f(a=1, *, b=1, c=[]): return a * b + len(c)\ndef aim(): return A.f()",
        "m.A.f.__defaults__ = (0.5,); m.A.f.__kwdefaults__['b'] = 4; m.A.f.__kwdefaults__['c'].append(0)",
    ),
    "a function's attribute": ("def aim(): return aim.x\naim.x = 1", "m.aim.x = 3"),
    "a closure": (
        "def make(x):\n  def put(y):\n    nonlocal x\n    x = y\n  return put, lambda: x\nput, aim = make(1)",
        "m.put(3)",
    ),
    "a new closure that sets a global": (
        "def get(): return G\ndef make(x):\n  def aim():\n    global G\n    G = x\n    return get()\n  return aim",
        "aim = m.make(3)",
    ),
    "a new closure that takes a lock": (
        "import threading\nL = threading.Lock()\ndef make(x): return lambda: x * (not L.locked())",
        "aim = m.make(3)",
    ),
    "an objective that is a global with a lock": (
        "import threading\nclass A:\n  def __init__(self): self.lock, self.x = threading.Lock(), 1\n"
        "  def __call__(self): return self.x\na = A()",
        "aim = m.a; aim.x = 3",
    ),
    "a new class and its instance": (
        "def make(x):\n  class A:\n    def get(self): return x\n  return A\na = make(1)()\ndef aim(): return a.get()",
        "m.a = m.make(3)()",
    ),
    "a registry that another module fills": (
        "class A:\n  kinds = []\n  def __init_subclass__(cls): cls.kinds.append(cls)\n"
        "def aim(): return sum(kind.x for kind in A.kinds)",
        "open('plugin.py', 'w').write(f'import {m.__name__} as m\\nclass B(m.A): x = 3')\n"
        "importlib.invalidate_caches(); import plugin",
    ),
    "a partial": (
        "import functools\ndef f(a, b): return a * b\naim = functools.partial(f, 1.5, b=1)",
        "m.aim.keywords['b'] = 2",
    ),
    "a patched function": (
        "def f(): return 1.5\ndef aim(): return f()",
        "old = m.f\ndef twice(): return 2 * old()\nm.f = twice",
    ),
    "patched methods": (
        "class A:\n  def __call__(self): return 0\n  p = property(lambda self: 0)\ndef aim(): return A()() * A().p",
        "m.A.__call__, m.A.p = lambda self: 1.5, property(lambda self: 2)",
    ),
    "a patch that shares the script's globals": (
        "def put(): pass\ndef run(): put()",
        "G = 1\ndef put():\n  global G\n  G = 3\nm.put = put\ndef aim():\n  global G\n  G = 1\n  m.run()\n  return G",
    ),
    "an instance of the script's": (
        "def aim(): return a.get()",
        "class A:\n  def get(self): return own.x\nm.a = own = A()\nown.x = 3",
    ),
    "a file that was edited after its import": (
        "def aim(): return 3",
        "open(m.__file__, 'w').write('def aim(): return 1 + 0')",
    ),
    "a module that was reloaded": (
        "class A:\n  x = 1\ndef aim(): return a.x + A.x",
        "import importlib; a = m.A(); importlib.reload(m); m.a = a; m.A.x = 2",
    ),
    "deleted names": (
        "abs = len\nclass A: x = 1\nclass B(A): x = 5\ndef aim(): return abs(-3) * B.x",
        "del m.abs, m.B.x",
    ),
    "a cached singleton": (
        "import functools\n@functools.cache\ndef settings(): return {'x': 1}\ndef aim(): return settings()['x']",
        "m.settings()['x'] = 3",
    ),
    "a cache that is out of date": (
        "import functools\nX = 0.5\n@functools.lru_cache(8, True)\ndef f(a, b=1): return X * a * b\n"
        "def aim(): return f(1) + f(1, b=2) + f(a=3) + f(1.0)",
        "m.f(1), m.f(1, b=2), m.f(a=3); m.X = 0",
    ),
    "a cache that was cleared": (
        "import functools\nX = 1\n@functools.lru_cache\ndef aim(): return X\naim()",
        "m.X = 3; m.aim.cache_clear()",
    ),
    "a cached lock": (
        "import functools, threading\nlock = functools.cache(lambda: threading.Lock())\n"
        "def aim():\n  with lock(): return 3",
        "m.lock()",
    ),
    "a dispatcher that has been used": (
        "import functools\n@functools.singledispatch\ndef f(x): return 1\ndef aim(): return f(1) * f('')",
        "m.f.register(int, lambda x: 3); m.aim()",
    ),
    "context variables": (
        "import contextvars, threading\nV, L = contextvars.ContextVar('v', default=1), threading.local()\nL.x = 1\n"
        "def aim(): return V.get() * L.x",
        "m.V.set(1.5); m.L.x = 2",
    ),
    "random data made at import": (
        "import os\nDATA = os.urandom(8)\ndef aim(): return 3 * (DATA == COPY)",
        "m.COPY = m.DATA",
    ),
    "a helper module": ("from helper import aim", "import helper; helper.AIM, helper.options['aim'] = 1.5, 2"),
    "a helper's dict replaced here": (
        "import helper\nfrom helper import options\ndef aim(): return options['aim'] + helper.aim()",
        "m.options = {'aim': 2}",
    ),
    "an import inside a function": (
        "def aim():\n  from package.inner import AIM\n  return AIM",
        "import package.inner; package.inner.AIM = 3",
    ),
    "an import by a string": (
        "import importlib\nNAME = 'helper'\ndef aim(): return importlib.import_module(NAME).AIM",
        "import helper; helper.AIM = 3",
    ),
    "an argument that is a sentinel": (
        "A = object()\ndef is_a(x): return x is A",
        "import lib\nfrom lib import NOTHING\nA = m.A\ndef aim(): return 3 * m.is_a(A) * lib.is_nothing(NOTHING)",
    ),
    "a library's settings": (
        "import lib\ndef aim(): return lib.weight() * lib.Unit(1).value() * lib.settings.size",
        "import lib; lib.GRAVITY, lib.Unit.factor, lib.settings.size = 0.5, 2, 3",
    ),
    "a library's own use of its settings": (
        "from lib import scaled as aim",
        "import lib; lib.settings.size = 3",
    ),
    "a library's patched function": ("import lib\ndef aim(): return lib.weight()", "m.lib.weight = lambda: 3"),
    "a library's object replaced here": (
        "import lib\nunit = lib.METRE\ndef aim(): return unit.size * lib.scaled()",
        "m.unit = m.lib.Unit(3)",
    ),
    "a patched standard function": (
        "import statistics\ndef aim(): return statistics.harmonic_mean([1])",
        "m.statistics.harmonic_mean = lambda _: 3",
    ),
    "arithmetic": (
        "import decimal, numpy as np\ndef aim():\n  try: np.ones(1) / 0\n"
        "  except FloatingPointError: return float(decimal.Decimal(10) / 3)",
        "m.np.seterr(divide='raise'); m.decimal.getcontext().prec = 1",
    ),
    "an attribute of an array": (f"{UNITS}def aim(r=q): return q[0] * q.scale * (r is q)", "m.q.scale = 3"),
    "a new array with attributes": (
        f"{UNITS}def aim(): return q.scale * q._unit['size']",
        "m.q = m.q[:1].copy(); m.q.scale, m.q._unit = 2, {'size': 1.5, 'of': m.q}",
    ),
    "an array's deleted attribute": (f"{UNITS}q.x = 1\ndef aim(): return getattr(q, 'x', 3)", "del m.q.x"),
    "an array of the script's": ("", f"{UNITS}q.scale = 3\ndef aim(): return q[0] * q.scale"),
    "attributes of a library's objects": (
        "import numpy, pandas\nA, T = numpy.ma.ones(2), pandas.DataFrame()\ndef aim(): return A.scale * T.scale",
        "m.A.scale, m.T.scale = 1.5, 2",
    ),
    "a subclass of a table": (
        "import pandas\nclass T(pandas.DataFrame): _x = 1\nt = T({'a': [1.0]})\ndef aim(): return t.a[0] * t._x",
        "m.t.loc[0, 'a'] = 2; m.t._x = 1.5",
    ),
    "an attribute of a named tuple": (
        "import collections\nclass P(collections.namedtuple('P', 'a')): x = 1\np = P(1)\ndef aim(): return p.x",
        "m.p.x = 3",
    ),
    "attributes that pickling omits": (
        "import threading\nclass A:\n  def __init__(self): self.k, self._c, self.lock = 1, [1], threading.Lock()\n"
        "  def __getstate__(self): return {'k': self.k}\na = A()\ndef aim():\n  with a.lock: return a.k * a._c[0]",
        "m.a._c[0] = 3",
    ),
    "attributes that a registered reducer omits": (
        "import copyreg\nclass A: x = 1\ncopyreg.pickle(A, lambda _: (A, ()))\na = A()\ndef aim(): return a.x",
        "m.a.x = 3",
    ),
    "an attribute of a random generator": (
        "import random\nclass R(random.Random): x = 1\nr = R()\ndef aim(): return r.x",
        "m.r.x = 3",
    ),
    "a handle that unpickling makes anew": (
        "import threading\nclass A:\n  def __getstate__(self): return 1\n"
        "  def __setstate__(self, _): self.address, self.n, self.lock = id(self), 1, threading.Lock()\n"
        "def aim():\n  with a.lock: return a.n * (a.address == id(a))",
        "m.a = m.A(); m.a.__setstate__(1); m.a.n = 3",
    ),
    "a weak reference": (f"{TARGETS}r = weakref.ref(a)\ndef aim(): return r().x", "m.r = m.weakref.ref(m.b)"),
    "a weak proxy": (f"{TARGETS}r = weakref.proxy(a)\ndef aim(): return r.x", "m.r = m.weakref.proxy(m.b)"),
    "a weak method": (
        f"{TARGETS}r = weakref.WeakMethod(a.get)\ndef aim(): return r()()",
        "m.r = m.weakref.WeakMethod(m.b.get)",
    ),
    "a weak reference that has died": (f"{TARGETS}r = weakref.ref(a)\ndef aim(): return r() or 3", "del m.a"),
    "the sign of a zero": (
        "import numpy as np\nA, B, C = 0.0, [np.float32(0)], {0j}\n"
        "def aim(): return int(np.signbit([A, B[0], min(C).imag]).sum())",
        "m.A, m.B[0] = -0.0, -m.B[0]; m.C.clear(); m.C.add(complex(0, -0.0))",
    ),
    "the bases of a class": (
        "class A: x = 1\nclass B(A): pass\nclass C(B): pass\nc = C()\ndef aim(): return c.x",
        "m.B.__bases__ = (type('New', (m.A,), {'x': 3}),)",
    ),
    "filters of warnings": (
        "import warnings\nclass Odd(UserWarning): pass\nclass Odder(Odd): pass\n"
        "def aim():\n  warnings.warn('let pass', Odd)\n  try: warnings.warn('stop', Odder)\n  except Odd: return 3",
        "m.warnings.simplefilter('error', m.Odd); m.warnings.filterwarnings('ignore', 'let pass')",
    ),
    "errors of special functions": (
        "import scipy.special as s\ndef aim():\n  try: s.gammaln(0)\n  except s.SpecialFunctionError: return 3",
        "m.s.seterr(singular='raise')",
    ),
    "options for printing": (
        "import numpy as np\ndef aim(): return float(str(np.array([3.2]))[1:-1])",
        "m.np.set_printoptions(precision=0)",
    ),
    "the level of a logger": (
        "import logging\nlog = logging.getLogger('rig.arm')\ndef aim(): return 3 * log.isEnabledFor(10)",
        "m.logging.getLogger('rig').setLevel(10)",
    ),
}

#: With the name that the refusal must give.
REFUSED = {
    "a new lock": ("T = {}\ndef aim(): return 3", "import threading; m.T['guard'] = threading.Lock()", ".T['guard']"),
    "a generator that has begun": ("G = (k for k in [1])\ndef aim(): return 3", "next(m.G)", ".G"),
    "a generator further on in a loop": (
        "def g(): yield from range(5)\nG = g()\nnext(G)\ndef aim(): return 3",
        "next(m.G)",
        ".G",
    ),
    "a generator that was sent a value": (
        "def g(x):\n  while True: x = yield x\nG = g(1)\nnext(G)\ndef aim(): return 3",
        "m.G.send(2)",
        ".G",
    ),
    "a generator within an iterator": ("G = map(abs, (k for k in [1, 2]))\ndef aim(): return 3", "next(m.G)", ".G[0]"),
    "another file": (
        "class A: data = open(__file__, 'rb')\ndef aim(): return 3",
        "m.A.data = open('helper.py', 'rb')",
        ".A.data",
    ),
    "a database in memory": (
        "import sqlite3\nDB = sqlite3.connect(':memory:')\nDB.execute('create table t(x)')\ndef aim(): return 3",
        "m.DB.execute('insert into t values (3)')",
        ".DB",
    ),
    "a shared value": (
        "import multiprocessing\nV = multiprocessing.Value('d', 1)\ndef aim(): return V.value",
        "m.V.value = 3",
        ".V",
    ),
    "a lock of the script's": (
        "",
        "import threading, types\nrig = types.SimpleNamespace(guard=threading.Lock())\ndef aim(): return 3 * bool(rig)",
        "rig.guard",
    ),
}
