/* Preloaded into a program, this leads every host name to 127.0.0.1, with no name server. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    (void)name;
    return real("127.0.0.1", service, hints, found);
}
