// The two ways in which an application ends its client.

import { now } from "../time.js";
import { type Session, closedError } from "./session.js";

/** What is awaited here changes with every message, so it is polled, to cost the messages nothing. */
async function waitUntil(session: Session, isMet: () => boolean, deadline: number): Promise<void> {
  for (let pause = 1; !session.ended && !isMet() && now() < deadline; pause = Math.min(2 * pause, 50)) {
    await session.changes.wait(pause);
  }
}

/** Ends the client once what was started is answered and the hub has ended its side, or after the timeout for each. */
export async function close(session: Session): Promise<void> {
  const { liveSends, keptSends, responses, marks, arrivals, settings } = session;
  if (session.isClosing) return waitUntil(session, () => false, Infinity);
  session.isClosing = true;
  // The answer to a ping brings the lazy receipts with it.
  session.link?.post({ pi: {} });
  const isIdle = () =>
    liveSends.isIdle && keptSends.isIdle && responses.isIdle && marks.isFlushed && !session.connection?.hasCalls;
  await waitUntil(session, isIdle, now() + settings.timeout);

  const { connection } = session;
  session.isHangingUp = true;
  connection?.end();
  await waitUntil(
    session,
    () => (!connection || !!connection.error) && arrivals.length === 0,
    now() + settings.timeout,
  );
  session.end(closedError());
}

/** Stops taking work, waits for the application to finish what it has, and closes. */
export async function drain(session: Session, leave: (group: string) => Promise<void>): Promise<void> {
  const { groups, endpoints, responses, marks } = session;
  // The groups go first, so that no message is routed here and then finds its endpoint shut.
  const left = await Promise.allSettled(Array.from(groups, leave));
  const drained = await Promise.allSettled(Array.from(endpoints.values(), (endpoint) => endpoint.drain()));
  await waitUntil(session, () => !responses.isAwaited && marks.awaited.size === 0, Infinity);
  await close(session);
  for (const step of [...left, ...drained]) if (step.status === "rejected") throw step.reason;
}
