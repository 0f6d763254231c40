/* A dryer on libmodbus: unit 7, high word first. Prints its port, and ends with standard input.
 *
 * input 10        moisture, 0 to 27648 for 0 to 25 %. Each write of the air moves it
 *                 half of the way to 12.5 - 0.1 (air - 120)
 * input 11..20    -2 as int16, -123456 as int32, a spare, -118.625 as float32, pi as float64
 * holding 100     air, float32. 102 is the device's own, and 103 is for a heartbeat
 * coil 5          on
 * discrete 0..7   0x25
 */
#include <arpa/inet.h>
#include <modbus.h>
#include <stdio.h>
#include <string.h>
#include <sys/select.h>
#include <unistd.h>

static void put(uint16_t *words, const void *number, int count) {
    uint64_t wide = 0;
    uint32_t narrow = 0;
    if (count == 4) {
        memcpy(&wide, number, 8);
    } else {
        memcpy(&narrow, number, 4);
        wide = narrow;
    }
    for (int k = 0; k < count; k++) words[k] = (uint16_t)(wide >> 16 * (count - 1 - k));
}

int main(void) {
    modbus_t *bus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *map = modbus_mapping_new_start_address(0, 8, 0, 8, 100, 12, 10, 11);
    uint16_t *input = map->tab_input_registers, *holding = map->tab_registers;
    double moisture = 12.5;
    float air = 120;
    input[0] = 13824;
    input[1] = (uint16_t)-2;
    put(input + 2, &(int32_t){-123456}, 2);
    put(input + 5, &(float){-118.625f}, 2);
    put(input + 7, &(double){3.141592653589793}, 4);
    put(holding, &air, 2);
    holding[2] = 0x1234;
    map->tab_bits[5] = 1;
    modbus_set_bits_from_byte(map->tab_input_bits, 0, 0x25);

    int listener = modbus_tcp_listen(bus, 8);
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    if (listener < 0 || getsockname(listener, (struct sockaddr *)&address, &size)) return 1;
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);

    fd_set watched;
    FD_ZERO(&watched);
    FD_SET(STDIN_FILENO, &watched);
    FD_SET(listener, &watched);
    for (;;) {
        fd_set ready = watched;
        if (select(FD_SETSIZE, &ready, NULL, NULL, NULL) < 0) return 1;
        if (FD_ISSET(STDIN_FILENO, &ready)) return 0;
        for (int fd = 1; fd < FD_SETSIZE; fd++) {
            if (!FD_ISSET(fd, &ready)) continue;
            if (fd == listener) {
                int client = accept(listener, NULL, NULL);
                if (client >= 0) FD_SET(client, &watched);
                continue;
            }
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(bus, fd);
            int length = modbus_receive(bus, request);
            if (length < 0) {
                close(fd);
                FD_CLR(fd, &watched);
            } else if (request[6] != 7) {
                modbus_reply_exception(bus, request, MODBUS_EXCEPTION_GATEWAY_TARGET);
            } else {
                modbus_reply(bus, request, length, map);
                if (request[7] == MODBUS_FC_WRITE_MULTIPLE_REGISTERS && request[9] == 100) {
                    uint32_t bits = (uint32_t)holding[0] << 16 | holding[1];
                    memcpy(&air, &bits, 4);
                    moisture += (12.5 - 0.1 * (air - 120) - moisture) / 2;
                    input[0] = (uint16_t)(moisture / 25 * 27648 + 0.5);
                }
            }
        }
    }
}
