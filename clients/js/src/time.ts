// The clock, and ways to wait.

/** A timer that is set for longer than this fires at once. */
export const LONGEST_TIMER = 2 ** 31 - 1;

export const HOUR = 3_600_000;

const clock = performance;

/** Milliseconds on a clock that never goes back. */
export const now = (): number => clock.now();

/** Lets any number of tasks wait until something changes. */
export class Notifier {
  readonly #waiting = new Set<() => void>();

  /** Resolves at the next `notify`, or when the time is up. */
  wait(milliseconds = Infinity): Promise<void> {
    return new Promise((resolve) => {
      const wake = () => {
        clearTimeout(timer);
        this.#waiting.delete(wake);
        resolve();
      };
      const timer = milliseconds < Infinity ? setTimeout(wake, Math.min(milliseconds, LONGEST_TIMER)) : undefined;
      this.#waiting.add(wake);
    });
  }

  notify(): void {
    for (const wake of this.#waiting) wake();
  }
}

/**
 * Runs `action` once the time that was set has come. After the program has been busy or suspended, timers fire
 * before the input that came meanwhile is read. So a timer that is late waits once more, for that input.
 */
export class Alarm {
  due = Infinity;
  #timer: ReturnType<typeof setTimeout> | undefined;
  readonly #action: () => void;

  constructor(action: () => void) {
    this.#action = action;
  }

  set(due: number): void {
    this.cancel();
    this.due = due;
    if (due === Infinity) return;
    const ring = () => {
      this.due = Infinity;
      this.#action();
    };
    const check = () => (now() - due > 50 ? (this.#timer = setTimeout(ring, 20)) : ring());
    this.#timer = setTimeout(check, Math.max(0, Math.min(due - now(), LONGEST_TIMER)));
  }

  cancel(): void {
    clearTimeout(this.#timer);
    this.due = Infinity;
  }
}
