// A plugin that prints and returns. It never exits, so nothing flushes what its C library holds back.
#include <stdio.h>

__attribute__((export_name("meshhost_abi_1_0"))) void version(void) {}

__attribute__((export_name("meshhost_call"))) int call(int size) {
    printf("first %d\n", size);
    printf("second %d\n", size);
    return 0;
}
