/* Many plain values on libmodbus. Prints its port, and serves one client at a time.
 *
 * Each table has the addresses 0 to 3999. Input register k holds 3 k + 1, and discrete input k is
 * on if 3 divides k. The rest start at 0.
 *
 * The first client gets no answer until it has sent as many reads as the argument says.
 */
#include <arpa/inet.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { SIZE = 4000, BYTES_PER_READ = 12 };

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    modbus_t *bus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *map = modbus_mapping_new(SIZE, SIZE, SIZE, SIZE);
    for (int k = 0; k < SIZE; k++) {
        map->tab_input_registers[k] = (uint16_t)(3 * k + 1);
        map->tab_input_bits[k] = k % 3 == 0;
    }

    int listener = modbus_tcp_listen(bus, 8);
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    if (listener < 0 || getsockname(listener, (struct sockaddr *)&address, &size)) return 1;
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);

    for (size_t awaited = BYTES_PER_READ * (size_t)atoi(argv[1]);; awaited = 0) {
        uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
        int length, client = modbus_tcp_accept(bus, &listener);
        if (client < 0 || awaited > sizeof request) return 1;
        if (awaited) recv(client, request, awaited, MSG_PEEK | MSG_WAITALL);
        while ((length = modbus_receive(bus, request)) > 0) modbus_reply(bus, request, length, map);
        close(client);
    }
}
