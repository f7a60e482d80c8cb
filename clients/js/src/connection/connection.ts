// One connection to a hub: it batches writes, matches answers to calls, times them out, and notices silence.

import { type Bytes, equal, readBigEndian } from "../bytes.js";
import { BhubError, Status, asBhubError, printable, refused, timedOut, withDoubt } from "../error.js";
import { Alarm, now } from "../time.js";
import type { Transport } from "../transport/transport.js";
import { type FrameHandler, FrameReader } from "../wire/frame-reader.js";
import { type Fields, FrameWriter, type Send } from "../wire/frame-writer.js";
import type { Commands, Frame } from "../wire/frames.js";
import { ANSWERS, type Answers, Call, REACHED_ONE, busyRefusals, receiptFrom } from "./call.js";

/** Takes what the hub sends unasked. */
export interface Indications {
  message(message: Commands["MI"]): void;
  indication(frame: Frame): void;
}

/** Gives rising numbers. Their low 32 bits are the ids of frames. */
export interface Serials {
  nextSerial(): number;
}

/** This much is written at once, without waiting for more. */
const BATCH = 32 << 10;

/** A frame that takes longer than this to arrive shows that the link is slow. */
const SLOW_FRAME = 1000;

/** A slow link never delays a call for longer than this, whatever the hub does. */
const LONGEST_DELAY = 15 * 60_000;

/** The shortest time between two searches for overdue calls. */
const SWEEP_INTERVAL = 10;

/** An honest hub cannot cause this many frames that need no answer without reading some. */
const MOST_UNREAD_POSTS = 1 << 18;

export class Connection implements FrameHandler {
  /** Why it has ended. */
  error: BhubError | undefined;
  readonly ended: Promise<BhubError>;
  readonly #transport: Transport;
  readonly #serials: Serials;
  readonly #timeout: number;
  readonly #indications: Indications;
  readonly #reader = new FrameReader(this);
  readonly #writer = new FrameWriter();
  /** By frame id. */
  readonly #calls = new Map<number, Call>();
  readonly #sweep = new Alarm(() => this.#expireCalls());
  readonly #heartbeat = new Alarm(() => this.#beat());
  #onEnd!: (error: BhubError) => void;
  #isFlushDue = false;
  #unreadPosts = 0;
  /** The `order` of the last call that was written, that was handed to the transport, and that was answered. */
  #written = 0;
  #flushed = 0;
  #answered = 0;
  #silenceLimit = Infinity;
  #lastHeard = now();
  /** When the hub last showed that it is working through this client's frames. */
  #lastUpload = 0;
  /** When more came of a frame that has been arriving for long. */
  #lastDownload = 0;
  #arrivingSince = Infinity;

  constructor(
    transport: Transport,
    serials: Serials,
    timeout: number,
    listen: (connection: Connection) => Indications,
  ) {
    this.#transport = transport;
    this.#serials = serials;
    this.#timeout = timeout;
    this.ended = new Promise((resolve) => (this.#onEnd = resolve));
    this.#indications = listen(this);
    transport.listen({ data: (chunk) => this.#read(chunk), closed: (error) => this.fail(error) });
  }

  get hasCalls(): boolean {
    return this.#calls.size > 0;
  }

  /** Sends a request, and gives its answer. */
  call<Kind extends keyof Answers>(
    commands: Fields,
    expects: Kind,
    timeout = this.#timeout,
    id = this.#serials.nextSerial() >>> 0,
  ): Promise<Answers[Kind]> {
    return new Promise((resolve, reject) => {
      if (!this.#track(id, new Call(expects, timeout, resolve, reject))) return;
      this.#writer.frame(id, commands);
      this.#wrote();
    });
  }

  /** Sends a request whose answer nobody needs. */
  post(commands: Fields): void {
    if (!this.#mayPost()) return;
    this.#writer.frame(this.#serials.nextSerial() >>> 0, commands);
    this.#wrote();
  }

  /** Sends a message. With `keepsCopy`, it gives a view of the payload as it was written, which never changes. */
  send(serial: number, message: Send, call: Call | undefined, keepsCopy = false): Bytes | undefined {
    if (!(call ? this.#track(serial >>> 0, call) : this.#mayPost())) return undefined;
    this.#writer.send(serial >>> 0, message);
    const copy = keepsCopy ? this.#writer.last(message.msg.length) : undefined;
    this.#wrote();
    return copy;
  }

  /** Removes and gives the call that awaits a response to the message with this id. */
  takeAwaiting(mid: Bytes): Call<Bytes> | undefined {
    const id = readBigEndian(mid, 12, 4);
    const call = this.#calls.get(id);
    if (!call?.mid || !equal(call.mid, mid)) return undefined;
    this.#calls.delete(id);
    call.noteReceipt(false);
    return call as Call<Bytes>;
  }

  /** Ends the connection once the hub has been silent for this long. */
  watchSilence(milliseconds: number): void {
    this.#silenceLimit = milliseconds;
    if (!this.error) this.#heartbeat.set(now() + milliseconds / 4);
  }

  /** Ends this side. The hub then hands over what it has queued, and ends its own. */
  end(): void {
    if (this.error) return;
    this.#flush();
    this.#heartbeat.cancel();
    this.#transport.end();
  }

  fail(error: BhubError): void {
    if (this.error) return;
    this.error = error;
    this.#sweep.cancel();
    this.#heartbeat.cancel();
    this.#transport.destroy();
    this.#onEnd(error);
    const inDoubt = withDoubt(error, true);
    for (const call of this.#calls.values()) call.fail(call.order <= this.#flushed ? inDoubt : error);
    this.#calls.clear();
  }

  #track(id: number, call: Call): boolean {
    if (this.error) return (call.fail(this.error), false);
    call.order = ++this.#written;
    call.due = call.firstDue = now() + call.timeout;
    this.#calls.set(id, call);
    if (call.due < this.#sweep.due) this.#sweep.set(call.due);
    return true;
  }

  #mayPost(): boolean {
    if (++this.#unreadPosts > MOST_UNREAD_POSTS) {
      if (this.#transport.backlog() > 0)
        this.fail(new BhubError("protocol", "the hub keeps asking, and reads no answer"));
      this.#unreadPosts = 0;
    }
    return !this.error;
  }

  #wrote(): void {
    if (this.#transport.isFramed || this.#writer.length >= BATCH) {
      this.#flush();
    } else if (!this.#isFlushDue) {
      this.#isFlushDue = true;
      // Only Node.js has transports that are not framed.
      setImmediate(this.#flushWhenDue);
    }
  }

  readonly #flushWhenDue = () => {
    this.#isFlushDue = false;
    this.#flush();
  };

  #flush(): void {
    if (this.error || this.#writer.length === 0) return;
    if (this.#transport.backlog() === 0) this.#unreadPosts = 0;
    this.#flushed = this.#written;
    this.#transport.write(this.#writer.take());
  }

  #read(chunk: Uint8Array): void {
    if (this.error) return;
    const time = (this.#lastHeard = now());
    if (time - this.#arrivingSince >= SLOW_FRAME && this.#reader.hasHello) this.#lastDownload = time;
    try {
      this.#arrivingSince = this.#reader.push(chunk) ? Infinity : Math.min(this.#arrivingSince, time);
    } catch (error) {
      this.fail(asBhubError(error, "protocol", "cannot read what the hub sent"));
    }
  }

  receipt(id: number, reached: number): void {
    this.#answer(id, "MS", reached === 1 ? REACHED_ONE : receiptFrom({ cnt: reached }));
  }

  message(message: Commands["MI"]): void {
    if (!this.error) this.#indications.message(message);
  }

  frame(frame: Frame): void {
    const { id, ER, MS, PI } = frame;
    const kind = ANSWERS.find((command) => frame[command]);
    if (this.error) return;
    if (ER?.end) {
      const why = `the hub closed the connection: ${printable(ER.txt ?? "")}`;
      const isFinal = ER.err === "denied" || ER.err === "kicked";
      this.fail(new BhubError(isFinal ? "denied" : "disconnected", why, { status: ER.sta }));
    } else if (ER) {
      this.#answer(id, "ER", refused(ER.sta, printable(ER.txt ?? "")));
    } else if (MS?.sta) {
      // With these two the hub has lost touch with another hub or with its disk, which may have the message.
      const isInDoubt = MS.sta === Status.TIMEOUT || MS.sta === Status.CONNECTION_ERROR;
      const error = refused(MS.sta, printable(MS.txt ?? ""), isInDoubt);
      if (MS.bsy) busyRefusals.add(error);
      this.#answer(id, "ER", error);
    } else if (kind) {
      this.#answer(id, kind, kind === "MS" ? receiptFrom(MS!) : frame[kind]);
    } else if (PI) {
      if (PI.rcv) this.#lastUpload = this.#lastHeard;
      this.post({ ak: {} });
    } else {
      this.#indications.indication(frame);
    }
  }

  /** An answer that comes too late, or that nobody needs, is passed over. */
  #answer(id: number, kind: string, answer: unknown): void {
    const call = this.#calls.get(id);
    if (!call) return;
    if (call.order > this.#answered) {
      this.#answered = call.order;
      this.#lastUpload = this.#lastHeard;
      this.#unreadPosts = 0;
    }
    if (kind !== call.expects) {
      this.#calls.delete(id);
      // After a good receipt, a refusal does not prove that the message is lost.
      if (answer instanceof BhubError) call.fail(call.hasReceipt ? withDoubt(answer, true) : answer);
      else call.fail(wrongAnswer(call.expects === "HI" && kind === "IR"));
      return;
    }
    this.#reader.hasHello = true;
    call.noteReceipt(true);
    if (!call.mid) {
      this.#calls.delete(id);
      call.resolve(answer as never);
    } else if (!call.hasReceipt) {
      call.hasReceipt = true;
      // If the link has delayed the message, the recipient's time starts only now.
      if (call.due > call.firstDue) call.due = this.#lastHeard + call.timeout;
    }
  }

  #expireCalls(): void {
    const time = now();
    let next = Infinity;
    for (const [id, call] of this.#calls) {
      if (call.due <= time) {
        // Its time starts again when something last moved that it, or its answer, may be behind.
        const moved = Math.max(call.order > this.#answered ? this.#lastUpload : 0, this.#lastDownload);
        call.due = Math.min(Math.max(call.due, moved + call.timeout), call.firstDue + LONGEST_DELAY);
      }
      if (call.due > time) {
        next = Math.min(next, call.due);
      } else {
        this.#calls.delete(id);
        call.fail(timedOut(call.hasReceipt ? "the recipient" : "the hub", call.timeout, true));
      }
    }
    if (!this.error) this.#sweep.set(Math.max(next, time + SWEEP_INTERVAL));
  }

  /** The client pings too, so that the hub hears from it while the hub's own pings are behind a long frame. */
  #beat(): void {
    const limit = this.#silenceLimit;
    if (now() - this.#lastHeard >= limit) {
      return this.fail(new BhubError("disconnected", `the hub has been silent for ${limit} ms`));
    }
    this.#heartbeat.set(Math.min(now() + limit / 4, this.#lastHeard + limit));
    this.post({ pi: {} });
  }
}

const wrongAnswer = (isCoreOnly: boolean) =>
  isCoreOnly
    ? refused(Status.UNSUPPORTED, "this hub knows only the core commands; this package needs bhd")
    : new BhubError("protocol", "the hub answered with the wrong kind of response", { mayHaveArrived: true });
