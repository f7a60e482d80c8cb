// Keeps identities in the browser's IndexedDB, which stores a CryptoKey without showing its bytes to any script.

import { BhubError, asBhubError } from "../error.js";
import { type Identity, generateIdentity } from "./identity.js";

const DATABASE = "bhub";
const STORE = "keys";

/** Runs `work` in one transaction, and resolves once that is on the disk. */
async function transact(work: (store: IDBObjectStore) => void): Promise<void> {
  if (typeof indexedDB === "undefined") {
    throw new BhubError("setup", "only a browser can store a key; save key.toPem() in a file, and use Key.fromPem");
  }
  try {
    await new Promise((resolve, reject) => {
      const opening = indexedDB.open(DATABASE, 1);
      opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
      opening.onerror = () => reject(opening.error);
      opening.onsuccess = () => {
        try {
          const transaction = opening.result.transaction(STORE, "readwrite", { durability: "strict" });
          transaction.oncomplete = resolve;
          transaction.onabort = () => reject(transaction.error);
          work(transaction.objectStore(STORE));
        } catch (error) {
          reject(error);
        } finally {
          opening.result.close();
        }
      };
    });
  } catch (error) {
    throw asBhubError(error, "setup", "this browser does not let the page store its key");
  }
}

export async function loadOrCreate(name: string): Promise<Identity> {
  // The look-up and the write share a transaction, so that two tabs that start together get the same key.
  let identity = await generateIdentity(false);
  await transact((store) => {
    const lookUp = store.get(name);
    lookUp.onsuccess = () => (lookUp.result ? (identity = lookUp.result) : store.add(identity, name));
  });
  return identity;
}

export const remove = (name: string): Promise<void> => transact((store) => store.delete(name));
