/* Preloaded into bhd, this stands between SQLite and the disk for mail.db and its log.
 *
 * Before each write it appends the bytes that will be overwritten to FILE.undo, and a sync empties that. A test
 * can so take back, after a kill, any of the writes that were not synced. Each record is an offset and a length,
 * of 8 bytes each in the machine's order, and then the bytes.
 *
 * A file with one of these names in the working folder makes the disk misbehave while it is there:
 * disk.full, disk.read_only, disk.failing_sync, disk.skipping_sync and disk.hanging. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_on(const char *fault) { return access(fault, F_OK) == 0; }

/* Opens the undo file of a descriptor, or gives -1 if it is not the mail file's or its log's. */
static int open_undo(int descriptor, int flags) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    const char *name = readlink(link, path, sizeof path - 8) > 0 ? strrchr(path, '/') : NULL;
    if (!name || (strcmp(name, "/mail.db") != 0 && strcmp(name, "/mail.db-wal") != 0)) {
        return -1;
    }
    return open(strcat(path, ".undo"), O_WRONLY | O_CREAT | flags, 0600);
}

static int fail(int undo, int error) {
    close(undo);
    errno = error;
    return -1;
}

ssize_t pwrite64(int descriptor, const void *bytes, size_t length, off64_t offset) {
    int undo = open_undo(descriptor, O_APPEND);
    if (undo >= 0) {
        if (is_on("disk.full") || is_on("disk.read_only")) {
            return fail(undo, is_on("disk.full") ? ENOSPC : EROFS);
        }
        uint64_t *record = calloc(1, 16 + length);
        if (!record) {
            abort();
        }
        record[0] = (uint64_t)offset;
        record[1] = length;
        if (pread(descriptor, record + 2, length, offset) < 0 || write(undo, record, 16 + length) < 0) {
            abort();
        }
        free(record);
        close(undo);
    }
    return syscall(SYS_pwrite64, descriptor, bytes, length, offset);
}

ssize_t pwrite(int descriptor, const void *bytes, size_t length, off_t offset) {
    return pwrite64(descriptor, bytes, length, offset);
}

/* The real disk need not be synced, since the undo file decides what a power cut keeps. */
int fsync(int descriptor) {
    int undo = open_undo(descriptor, 0);
    if (undo < 0) {
        return 0;
    }
    while (is_on("disk.hanging")) {
        usleep(1000);
    }
    if (is_on("disk.failing_sync")) {
        return fail(undo, EIO);
    }
    usleep(500);
    if (!is_on("disk.skipping_sync") && ftruncate(undo, 0) != 0) {
        abort();
    }
    return close(undo);
}

int fdatasync(int descriptor) { return fsync(descriptor); }
